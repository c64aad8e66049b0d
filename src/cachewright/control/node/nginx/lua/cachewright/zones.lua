-- Which of nginx's zones a file is in. Each disk has one for the pins and one for the reactive part.

local copies = require "cachewright.copies"
local deployment = require "cachewright.deployment"
local ffi = require "ffi"
local runtime = require "cachewright.runtime"
local slices = require "cachewright.slices"

local zones = {}

-- How struct statvfs begins, on 64-bit Linux.
ffi.cdef [[
    typedef struct {
        unsigned long block, fragment, blocks, free, available, inodes, free_inodes, available_inodes;
        char rest[192];
    } cachewright_statvfs_t;
    int statvfs(const char *path, cachewright_statvfs_t *found);
]]
local file_system = ffi.new("cachewright_statvfs_t")

local parts = {}
for part, names in pairs(deployment.parts) do
    parts[part] = {}
    for place, name in ipairs(names) do parts[part][place] = deployment.zones[name] end
end

local function is_usable(zone, states)
    return states[zone.disk] ~= "failed"
end

-- By weighted rendezvous hashing, so that a disk which comes or goes changes the choice only for its own share.
local function best_of(candidates, url, states)
    local best, lowest = nil, math.huge
    for _, zone in ipairs(candidates) do
        local chance = (tonumber(ngx.md5(zone.disk .. url):sub(1, 8), 16) + 1) / 2 ^ 32
        local score = -math.log(chance) / zone.weight
        if states[zone.disk] == "full" then score = score + 1000 end
        if score < lowest and is_usable(zone, states) then best, lowest = zone, score end
    end
    return best
end

local function holds(zone, keys)
    for _, key in ipairs(keys) do
        if copies.exists(zone.name, key) then return true end
    end
    return false
end

-- Returns the zone of a part that has a file, or else the one that is to get it; nil if every disk has failed.
-- A file stays where it is when the disks change, so a miss looks on each. `offset` is that of a range.
function zones.for_file(part, url, key, offset)
    local candidates = parts[part]
    local states = runtime.current().disks
    if not candidates[2] then return candidates[1] and is_usable(candidates[1], states) and candidates[1].name end
    local best = best_of(candidates, url, states)
    if not best or copies.exists(best.name, key) then return best and best.name end
    local keys = { key }
    if part ~= "pins" then keys = { key, slices.key(key, 0), offset and slices.key(key, offset) } end
    if holds(best, keys) then return best.name end
    for _, zone in ipairs(candidates) do
        if zone ~= best and is_usable(zone, states) and holds(zone, keys) then return zone.name end
    end
    return best.name
end

-- Lists the usable zones of these parts.
function zones.of_parts(...)
    local names = {}
    local is_listed = {}
    for _, part in ipairs { ... } do
        for _, zone in ipairs(parts[part]) do
            if not is_listed[zone.name] and is_usable(zone, runtime.current().disks) then
                names[#names + 1] = zone.name
            end
            is_listed[zone.name] = true
        end
    end
    return names
end

function zones.of_host(host)
    return zones.of_parts("pins", "hot", host.part)
end

-- Whether a file of this size can be written now. nginx would drop the viewer if it couldn't, and the agent finds a
-- fault only a moment later. The marker is gone from a disk that has been wiped or unmounted.
function zones.can_take(name, key, size)
    local zone = deployment.zones[name]
    if (runtime.current().disks[zone.disk] or "ok") ~= "ok" then return false end
    if ffi.C.statvfs(copies.in_prefix(zone.marker), file_system) ~= 0 then return false end
    local has_inodes = file_system.inodes == 0 or file_system.available_inodes > 2
    local has_room = tonumber(file_system.available * file_system.fragment) >= size + zone.spare / 2
    return has_inodes and has_room and copies.is_writable(name, key)
end

return zones
