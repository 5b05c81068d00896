-- Makes the globals of scripts from Lua's own. A script reaches a library only through a view, which is an empty table
-- that looks names up in the library and refuses writes.
-- luacheck: globals coroutine.create coroutine.resume coroutine.wrap table.insert table.sort
local libraries, helpers = ...
local check, caught = helpers.check, helpers.caught
local error, next, pcall, rawset, select, setmetatable = error, next, pcall, rawset, select, setmetatable
local tonumber, type, unpack, xpcall = tonumber, type, unpack, xpcall
local insert, sort = table.insert, table.sort

local READ_ONLY = 'Attempt to modify a readonly table'
local globals, redis, loading_redis = {}, {}, {}
local shown_by, locked = {}, {}

local function refuse() error(READ_ONLY, 2) end

local function view_of(shown, view)
    view = view or {}
    shown_by[view] = shown
    return setmetatable(view, {__index = shown, __newindex = refuse, __metatable = locked})
end

local function missing(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
end

local function strict(names) return setmetatable(names, {__index = missing}) end

view_of({}, locked)
getmetatable('').__metatable = locked
local environment = view_of(globals)

function globals.pairs(list)
    if type(list) ~= 'table' then error("bad argument #1 to 'pairs' (table expected, got " .. type(list) .. ')', 2) end
    local shown = shown_by[list]
    if shown then return function(_, key) return next(shown, key) end, list, nil end
    return next, list, nil
end

function globals.rawset(list, ...)
    if shown_by[list] then error(READ_ONLY, 2) end
    return (rawset(list, ...))
end

function globals.setmetatable(list, ...)
    if shown_by[list] then error(READ_ONLY, 2) end
    return (setmetatable(list, ...))
end

-- Lua 5.1 overflows an integer on a huge range.
function globals.unpack(list, first, last)
    if first == nil and last == nil then return unpack(list) end
    local from, to = tonumber(first) or 1, tonumber(last) or type(list) == 'table' and #list or 0
    if not (from >= -2^31 and from < 2^31 and to >= -2^31 and to < 2^31 - 1 and to - from < 2^20) then
        error('too many results to unpack', 2)
    end
    return unpack(list, first, last)
end

-- Lua 5.1 walks the whole gap to a position that is out of range.
function table.insert(list, ...)
    if shown_by[list] then error(READ_ONLY, 2) end
    local position = select('#', ...) > 1 and tonumber((...))
    if position and not (position >= 0 and position < 2^31 - 1) then error('position out of bounds', 2) end
    insert(list, ...)
end

-- Comparing in Lua lets the hook see a long sort.
local function less(a, b) return a < b end
function table.sort(list, order) sort(list, order == nil and less or order) end

-- What catches an error must not catch a halt.
local function finish(keeps_tables, succeeded, ...)
    check()
    if succeeded then return true, ... end
    return false, caught((...), keeps_tables)
end

local function handle(handler, succeeded, ...)
    if succeeded then return true, ... end
    return false, (handler(...))
end

function globals.pcall(...) return finish(false, pcall(...)) end
function globals.xpcall(body, handler) return handle(handler, finish(true, pcall(body))) end

-- Each coroutine counts its own instructions, so many short ones would never meet the hook.
local create, resume, wrap = coroutine.create, coroutine.resume, coroutine.wrap
function coroutine.create(body) check() return create(body) end
function coroutine.resume(...) return finish(true, resume(...)) end
function coroutine.wrap(body) check() return wrap(body) end

function globals.loadstring(source, name)
    check()
    return helpers.load(source, name or '=(load)', environment)
end

function globals.load(reader, name)
    local pieces = {}
    for piece in reader do
        if piece == '' then break end
        pieces[#pieces + 1] = piece
    end
    return globals.loadstring(table.concat(pieces), name)
end

-- The collector's settings would outlast the script.
function globals.collectgarbage(option)
    check()
    if option == nil or option == 'collect' or option == 'count' or option == 'step' then
        return collectgarbage(option)
    end
    return 0
end

local kept = '_VERSION assert error gcinfo getmetatable ipairs next rawequal rawget select tonumber tostring type'
for name in kept:gmatch('%S+') do globals[name] = _G[name] end
libraries.coroutine, libraries.math, libraries.string, libraries.table = coroutine, math, string, table
libraries.os, libraries.redis = {clock = helpers.clock}, redis
for name, library in pairs(libraries) do globals[name] = view_of(library) end
globals._G, globals.server = environment, globals.redis

local function protected(body, keys, arguments)
    return xpcall(keys and function() return body(keys, arguments) end or body, helpers.uncaught)
end

local loading_view = view_of(strict(loading_redis))
local loading_globals = strict {redis = loading_view, server = loading_view}
return environment, strict(globals), redis, loading_globals, loading_redis, protected
