-- The built-ins that are simplest in Lua, and what makes LuaJIT behave like Knit's Lua.
-- Returns the function that runs a `$(...)`.

local native, knit, list_metatable, some_set = ...

-- A Knitfile may replace any global, even by accident, as its locals are copied there.
local error, rawget, select, type = error, rawget, select, type
local raw_pcall, raw_xpcall, raw_pairs, raw_load = pcall, xpcall, pairs, load
local globals, package, getinfo, getmetatable = _G, package, debug.getinfo, debug.getmetatable
local concat, open, execute = table.concat, io.open, os.execute

-- Nearly all that a Knitfile makes lives to its end.
collectgarbage("setpause", 500)

function _pass(...) return ... end

-- Errors

local function with_plain_error(succeeded, ...)
    if succeeded then return true, ... end
    return false, native.plain_error((...))
end

local function protected(...) return with_plain_error(raw_pcall(...)) end
pcall = protected

function xpcall(body, handler, ...)
    return raw_xpcall(body, function(fault) return handler(native.plain_error(fault)) end, ...)
end

-- Loading, and directories

local function leave(previous, succeeded, ...)
    native.leave(previous)
    if not succeeded then error((...), 0) end
    return ...
end

local function call_from(directory, body, ...)
    local previous = native.enter(directory)
    return leave(previous, protected(body, ...))
end

function dcallfrom(directory, body, ...) return (call_from(directory, body, ...)) end

function dcall(body, ...)
    if type(body) ~= "function" then error("bad argument to 'dcall': function expected", 2) end
    return (call_from(native.home(getinfo(body, "S").source) or ".", body, ...))
end

local includes = 0

local function end_include(...)
    includes = includes - 1
    return leave(...)
end

function include(path)
    if includes == 100 then error("'" .. path .. "' keeps including itself", 2) end
    local chunk = native.load_file(path)
    local previous = native.enter(knit.dir(path))
    includes = includes + 1
    return end_include(previous, protected(chunk))
end

function dofile(path) return native.load_file(path)() end

function loadfile(path)
    local succeeded, result = protected(native.load_file, path)
    if succeeded then return result end
    return nil, result
end

function load(source, name, _, ...)
    if type(source) == "function" then
        local parts = {}
        for part in source do
            if part == "" then break end
            parts[#parts + 1] = part
        end
        source = concat(parts)
    end
    return raw_load(native.translate(source), name or "=<string>", "t", ...)
end
loadstring = load

package.path = "./?.knit;" .. package.path
package.loaded.knit = knit
package.loaders[2] = function(name)
    local path, tried = package.searchpath(name, package.path)
    return path and native.load_file(path) or tried
end
package.loaders[3], package.loaders[4] = nil, nil

function knit.addpath(directory)
    directory = knit.abs(directory)
    package.path = directory .. "/?.knit;" .. directory .. "/?.lua;" .. package.path
end

-- Small built-ins

function use(library)
    for name, value in raw_pairs(library) do globals[name] = value end
end

local falsehoods = { ["false"] = true, FALSE = true, off = true, OFF = true, ["0"] = true }

function tobool(value)
    if value == nil or value == false then return value end
    return not falsehoods[value]
end

function sel(condition, if_true, if_false)
    if condition then return if_true end
    return if_false
end

function choose(...)
    for index = 1, select("#", ...) do
        local value = select(index, ...)
        if value ~= nil then return value end
    end
    return nil
end

-- Operators

list_metatable.__add = knit.join
list_metatable.__tostring = native.render

local set_metatable = getmetatable(some_set)
set_metatable.__add = native.sum
set_metatable.__tostring = native.describe
set_metatable.__len = function(set) return #native.members(set) end
set_metatable.__index = function(set, index) return native.members(set)[index] end

-- The standard library, as Knit has it

function pairs(table)
    local metatable = getmetatable(table)
    if type(table) ~= "table" then
        error("bad argument #1 to 'pairs' (table expected, got " .. type(table) .. ")", 2)
    end
    if metatable and metatable.__pairs then return raw_pairs(table) end
    local keys, index = native.keys(table), 0
    local function step()
        index = index + 1
        local key = keys[index]
        if key == nil then return nil end
        local value = rawget(table, key)
        if value == nil then return step() end
        return key, value
    end
    return step, table, nil
end

-- Without buffers, what is written shows in order, and is there for recipes even if the file is never closed.
io.stdout:setvbuf("no")

function io.open(path, mode)
    local file, fault, code = open(path, mode)
    if not file then return nil, fault, code end
    if mode and mode:find("[wa+]") then file:setvbuf("no") end
    return file
end

function os.execute(command) return execute(command) and 0 or 1 end

os.setenv = native.setenv
math.mod = math.fmod
string.gfind = string.gmatch

-- Expressions

local specials = { input = true, inputs = true, output = true, outputs = true, matches = true, dep = true }
local can_wait, missed = false, nil

setmetatable(globals, {
    __index = function(_, name)
        if can_wait and type(name) == "string" and (specials[name] or name:find("^match%d*$")) then
            error("'" .. name .. "' is only known in the second pass", 0)
        end
        missed = missed or name
    end,
})

-- Gives the first nil global that the expression read, whether it succeeded, and its value or its error.
return function(expression, waits)
    local outer_can_wait, outer_missed = can_wait, missed
    can_wait, missed = waits or can_wait, nil
    local succeeded, value = protected(expression)
    local name = missed
    can_wait, missed = outer_can_wait, outer_missed
    return name, succeeded, value
end
