-- nginx's cache files. Each has a fixed record, the key, the response's header as it came, and then the body.

local deployment = require "cachewright.deployment"
local ffi = require "ffi"
local joined = require("cachewright.tables").joined
local log = require "cachewright.log"

local copies = {}

local RECORD = ffi.typeof [[struct {
    uintptr_t version;
    intptr_t valid_sec, updating_sec, error_sec, last_modified, date;
    uint32_t crc32;
    uint16_t valid_msec, header_start, body_start;
    uint8_t etag_len, etag[128], vary_len, vary[128], variant[16];
}]]
ffi.cdef [[
    typedef struct { size_t count; char **paths; char rest[128]; } cachewright_glob_t;
    int glob(const char *pattern, int flags, void *on_error, cachewright_glob_t *found);
    void globfree(cachewright_glob_t *found);
    int access(const char *path, int mode);
]]
local RECORD_SIZE, RECORD_VERSION = ffi.sizeof(RECORD), 5
-- nginx ignores the spaces in these when it tells variants apart.
local LIST_HEADERS = { ["accept-charset"] = true, ["accept-encoding"] = true, ["accept-language"] = true }

copies.ROOM_FOR_UPDATES = (" "):rep(64)  -- In a header, for what a 304 may add.

local prefix = ngx.config.prefix()
local MAY_WRITE, NO_SUCH_FILE = 2, 2

function copies.in_prefix(path)
    return path:sub(1, 1) == "/" and path or prefix .. path
end

-- Through a reload, a worker may be asked about a zone that only the other workers have.
local function folder_of(zone)
    return copies.in_prefix(deployment.zones[zone] and deployment.zones[zone].path or zone)
end

local function path_of(zone, digest)
    return folder_of(zone) .. "/" .. digest:sub(-deployment.levels) .. "/" .. digest
end

function copies.path(zone, key)
    return path_of(zone, ngx.md5(key))
end

function copies.exists(zone, key)
    return ffi.C.access(copies.path(zone, key), 0) == 0
end

-- Whether nginx could write a key's file, and make its folder if that is missing.
function copies.is_writable(zone, key)
    local folder = folder_of(zone)
    if ffi.C.access(folder .. "/" .. ngx.md5(key):sub(-deployment.levels), MAY_WRITE) == 0 then return true end
    return ffi.errno() == NO_SUCH_FILE and ffi.C.access(folder, MAY_WRITE) == 0
end

-- Returns the last second in which a copy is fresh, from its X-Accel-Expires.
function copies.last_fresh(header)
    return header and tonumber(header:match("^@(%d+)"))
end

local function parse(copy, text)
    copy.status_line, copy.status = text:match("^(%S+ (%d+).-)\r\n")
    copy.status = tonumber(copy.status)
    copy.headers = {}
    copy.spelling = {}
    for spelled, value in text:gmatch("\n([^:\r\n]+): *([^\r\n]*)") do
        local name = spelled:lower()
        local earlier = copy.headers[name]
        value = value:match("^(.*[^ ])") or ""
        if type(earlier) == "table" then
            earlier[#earlier + 1] = value
        else
            copy.headers[name] = earlier and { earlier, value } or value
        end
        copy.spelling[name] = spelled
    end
    -- The record is rewritten only after a revalidated response has gone out, and the header before.
    local last_fresh = copies.last_fresh(copy.headers["x-accel-expires"])
    copy.expires = (last_fresh or tonumber(copy.record.valid_sec)) + 1
    return copy.status and copy
end

-- Returns the record and the response's header, or nil.
local function read_head(file)
    local bytes = file:read(RECORD_SIZE)
    local record = RECORD()
    if not bytes or #bytes < RECORD_SIZE then return nil end
    ffi.copy(record, bytes, RECORD_SIZE)
    if record.version ~= RECORD_VERSION or not file:seek("set", record.header_start) then return nil end
    local text = file:read(record.body_start - record.header_start) or ""
    if #text == record.body_start - record.header_start then return record, text end
end

local function read_from(file, path)
    local record, text = read_head(file)
    return record and parse({ path = path, record = record }, text)
end

-- Returns the copy at a path, or nil. With `keep_open`, it has its `file`.
function copies.read(path, keep_open)
    local file = io.open(path, "rb")
    local copy = file and read_from(file, path)
    if copy and keep_open then
        copy.file = file
    elseif file then
        file:close()
    end
    return copy
end

-- Returns the copy of a key, open, if it is here and fresh.
function copies.open_fresh(zone, key)
    local copy = copies.read(copies.path(zone, key), true)
    if copy and copy.record.valid_sec >= ngx.time() then return copy end
    if copy then copy.file:close() end
end

-- Returns the length of an open copy's body, so far.
function copies.body_length(copy)
    return copy.file:seek("end") - copy.record.body_start
end

-- Returns the length of the file that a copy is, or is a slice of; math.huge for any other response; or else nil.
-- It parses no more than it must, since each request for a range asks.
function copies.file_length(path)
    local file = io.open(path, "rb")
    if not file then return nil end
    local record, text = read_head(file)
    local size = file:seek("end")
    file:close()
    if not record then return nil end
    local status = text:sub(#"HTTP/1.1 2", #"HTTP/1.1 200")
    if status == "200" then return size - record.body_start end
    return status == "206" and tonumber(text:lower():match("\ncontent%-range:[^/]*/(%d+)")) or math.huge
end

-- Lists the files that nginx is still writing for a path. It gives each that name, a dot and a number.
function copies.unfinished(path)
    local found = ffi.new("cachewright_glob_t")
    local paths = {}
    if ffi.C.glob(path:gsub("[][*?\\]", "\\%0") .. ".*", 0, nil, found) == 0 then
        for index = 1, tonumber(found.count) do paths[index] = ffi.string(found.paths[index - 1]) end
        ffi.C.globfree(found)
    end
    return paths
end

local function variant_text(key, vary)
    local text = ngx.md5_bin(key)
    local request = ngx.req.get_headers(0)
    for name in vary:lower():gmatch("[^,%s]+") do
        local value = rawget(request, name) or ""
        if LIST_HEADERS[name] then value = joined(value):gsub("[, ]+", ","):gsub("^,", ""):gsub(",$", "") end
        text = text .. name .. ":" .. (type(value) == "table" and table.concat(value) or value) .. "\r\n"
    end
    return text
end

-- The copy that nginx would choose for this request, or nil.
function copies.find(zone, key)
    local copy = copies.read(copies.path(zone, key))
    if not copy or copy.record.vary_len == 0 then return copy end
    local variant = variant_text(key, ffi.string(copy.record.vary, copy.record.vary_len))
    if ngx.md5_bin(variant) == ffi.string(copy.record.variant, 16) then return copy end
    return copies.read(path_of(zone, ngx.md5(variant)))
end

-- Only into the very file that was read: nginx may have put another in its place since.
local function overwrite(copy, offset, bytes)
    local file, why_not = io.open(copy.path, "r+b")
    if not file then return log.failure("a copy can't be updated", why_not) end
    local now = read_from(file, copy.path)
    local record = now and now.record
    local is_same = now and record.body_start == copy.record.body_start and now.headers.etag == copy.headers.etag
    is_same = is_same and record.last_modified == copy.record.last_modified
    is_same = is_same and now.headers["x-cw-fetch"] == copy.headers["x-cw-fetch"]
    if is_same and file:seek("set", offset) then file:write(bytes) end
    file:close()
end

-- Put new headers in the place of the old. The body can't move, so `elastic` takes up the difference as trailing
-- spaces. Returns whether they fit.
function copies.rewrite_headers(copy, headers, elastic)
    local lines = { copy.status_line }
    for name, values in pairs(headers) do
        if name ~= elastic then
            for _, value in ipairs(type(values) == "table" and values or { values }) do
                lines[#lines + 1] = (copy.spelling[name] or name) .. ": " .. value
            end
        end
    end
    lines[#lines + 1] = elastic .. ": " .. headers[elastic]
    local text = table.concat(lines, "\r\n")
    local spare = copy.record.body_start - copy.record.header_start - #text - #"\r\n\r\n"
    if spare >= 0 then overwrite(copy, copy.record.header_start, text .. (" "):rep(spare) .. "\r\n\r\n") end
    return spare >= 0
end

-- The next request for it will revalidate it.
function copies.expire(copy)
    overwrite(copy, ffi.offsetof(RECORD, "valid_sec"), ("\0"):rep(ffi.sizeof("intptr_t")))
end

-- nginx takes it for a file of another version of its own, and so for none.
function copies.void(copy)
    overwrite(copy, ffi.offsetof(RECORD, "version"), ("\0"):rep(ffi.sizeof("uintptr_t")))
end

return copies
