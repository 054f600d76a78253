-- Shuts the ways out of the interpreter, then runs a project file. Answers as `pcall` does.
local text, chunk, write = ...
local debug, load, concat = debug, load, table.concat
local error, select, tostring, collectgarbage = error, select, tostring, collectgarbage
local STEP, MAX_STEPS, MAX_KILOBYTES = 1000, 200000, 1024 * 1024

_G.debug, string.dump = nil, nil
local function refuse(owner, names)
  for name in names:gmatch "%a+" do
    owner[name] = function() error(name .. " is not available: a project file cannot reach files or programs", 2) end
  end
end
refuse(_G, "dofile loadfile require")
refuse(os, "execute exit remove rename setlocale tmpname")

-- Lua 5.2's results are unsigned, unlike those of LuaJIT's `bit`.
bit32 = {}
for name in ("arshift band bnot bor bxor lshift rshift"):gmatch "%a+" do
  local signed = bit[name]
  bit32[name] = function(...) return signed(...) % 2 ^ 32 end
end

-- Bytecode is not checked, so only source may be loaded.
function _G.load(source, name, _, environment) return load(source, name, "t", environment or _G) end
loadstring = _G.load

-- C's own buffer would put the text after that of the programs.
function print(...)
  local words = { ... }
  for index = 1, select("#", ...) do words[index] = tostring(words[index]) end
  write(concat(words, "\t") .. "\n")
end

-- Starts the message with the script's current line, unless it has a line already.
local function placed(message)
  message = tostring(message)
  if message:sub(1, #chunk) == chunk then return message end
  for level = 2, 50 do
    local frame = debug.getinfo(level, "Sl")
    if not frame then break end
    if frame.short_src == chunk then return chunk .. ":" .. frame.currentline .. ": " .. message end
  end
  return message
end

local steps, runaway = 0, nil
debug.sethook(function()
  steps = steps + 1
  if steps > MAX_STEPS or collectgarbage("count") > MAX_KILOBYTES then
    runaway = runaway or placed("the script does not end; look for an endless loop")
    error(runaway, 0)
  end
end, "", STEP)

-- The script must not catch that error and go on.
local xpcall = xpcall
local function unless_runaway(...)
  if runaway then error(runaway, 0) end
  return ...
end
for name, owner in pairs { pcall = _G, xpcall = _G, resume = coroutine } do
  local catch = owner[name]
  owner[name] = function(...) return unless_runaway(catch(...)) end
end

local script, syntax_error = load(text, "=" .. chunk, "t")
if not script then return false, syntax_error end
local succeeded, result = xpcall(script, placed)
debug.sethook()
return succeeded, result
