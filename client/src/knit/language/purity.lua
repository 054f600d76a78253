-- Runs after the prelude. It makes each built-in either pure, noting what it reads, or mark the evaluation as
-- volatile. A built-in that is not listed here is volatile.

local native, knit = ...

local next, rawset, setmetatable, type = next, rawset, setmetatable, type
local gmatch, gsub = string.gmatch, string.gsub

local pure = {
    _G = [[assert error getfenv getmetatable ipairs load loadstring next pairs pcall rawequal rawget rawlen rawset
        select setfenv setmetatable tonumber tostring type unpack xpcall dofile loadfile require
        _format _pass _rule b choose dcall dcallfrom eval expand f include r rel rule rulefile sel tobool use]],
    coroutine = "create isyieldable resume running status wrap yield",
    io = "lines open type",
    knit = "abs addpath base dir extrepl filterout glob join prefix repl rglob suffix trim",
    math = [[abs acos asin atan atan2 ceil cos cosh deg exp floor fmod frexp ldexp log log10 max min mod modf pow
        rad sin sinh sqrt tan tanh]],
    os = "difftime getenv",
    package = "searchpath",
    string = "byte char find format gfind gmatch gsub len lower match rep reverse sub upper",
    table = "concat getn insert maxn move pack remove sort unpack",
}

-- Empty tables that stand for others, so that each read is seen.
local proxies = {}

-- Nothing need be seen from here on, so the proxies become plain tables.
local function mark_volatile()
    native.mark_volatile()
    for proxy, values in next, proxies do
        proxies[proxy] = nil
        setmetatable(proxy, nil)
        for key, value in next, values do rawset(proxy, key, value) end
    end
end

local function proxy_for(values, on_read)
    local function read(_, key)
        if type(key) == "string" then on_read(key) end
        return values[key]
    end
    -- The built-ins that are written in Rust call `__fill` before they list a table.
    local proxy = setmetatable({}, { __index = read, __newindex = values, __fill = mark_volatile })
    proxies[proxy] = values
    return proxy
end

-- The tail call keeps the wrapper out of error messages and stack levels.
local function before(library, name, hook)
    local original = library[name]
    library[name] = function(...)
        hook(...)
        return original(...)
    end
end

local function mark_all_but(library, names)
    local is_pure = {}
    for name in gmatch(names, "%S+") do is_pure[name] = true end
    for name, value in next, library do
        if type(value) == "function" and not is_pure[name] then before(library, name, mark_volatile) end
    end
end

for name, library in next, package.loaded do mark_all_but(library, pure[name] or "") end
mark_all_but(package.preload, "")

-- Files

local function note_file(path, mode)
    if type(path) ~= "string" then return mark_volatile() end
    if mode ~= nil and mode ~= "r" and mode ~= "rb" then mark_volatile() end
    if not (type(mode) == "string" and gmatch(mode, "[wa]")()) then native.note_file(path) end
end

before(io, "open", note_file)
before(io, "lines", function(path) note_file(path) end)

before(package, "searchpath", function(name, path, separator, replacement)
    if type(name) ~= "string" or type(path) ~= "string" or separator or replacement then return mark_volatile() end
    local file = { ["?"] = gsub(name, "%.", "/") }
    for template in gmatch(path, "[^;]+") do native.note_file((gsub(template, "%?", file))) end
end)

-- Any other stream was noted or marked when it was opened.
local is_standard = { [io.stdin] = true, [io.stdout] = true, [io.stderr] = true }
local methods = getmetatable(io.stdin)
for name in gmatch("close flush lines read seek setvbuf write", "%S+") do
    before(methods, name, function(file)
        if is_standard[file] then mark_volatile() end
    end)
end

-- Variables and flags

-- `package.path` and `package.cpath` come from these.
native.note_variable("LUA_PATH")
native.note_variable("LUA_CPATH")

before(os, "getenv", function(name)
    if type(name) == "string" then native.note_variable(name) else mark_volatile() end
end)

env = proxy_for(env, native.note_variable)

-- A dry run or a tool gives its graph under the key of a build, which is right unless the Knitfile can tell.
if knit.flags.DryRun or knit.flags.Tool ~= "" then
    knit.flags = proxy_for(knit.flags, function(name)
        if name == "DryRun" or name == "Tool" or name == "ToolArgs" then mark_volatile() end
    end)
end

-- These would see through a proxy.
for name in gmatch("getmetatable next rawget rawset setmetatable use", "%S+") do
    before(_G, name, function(table)
        if proxies[table] then mark_volatile() end
    end)
end
