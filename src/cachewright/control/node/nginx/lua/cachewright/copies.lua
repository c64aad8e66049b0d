-- nginx's cache files. Each has a fixed record, the key, the response's header as it came, and then the body.

local ffi = require "ffi"
local joined = require("cachewright.freshness").joined
local levels = require("cachewright.deployment").levels
local log = require "cachewright.log"

local copies = {}

local RECORD = ffi.typeof [[struct {
    uintptr_t version;
    intptr_t valid_sec, updating_sec, error_sec, last_modified, date;
    uint32_t crc32;
    uint16_t valid_msec, header_start, body_start;
    uint8_t etag_len, etag[128], vary_len, vary[128], variant[16];
}]]
local RECORD_SIZE, RECORD_VERSION = ffi.sizeof(RECORD), 5
local CHUNK = 256 * 1024
-- nginx ignores the spaces in these when it tells variants apart.
local LIST_HEADERS = { ["accept-charset"] = true, ["accept-encoding"] = true, ["accept-language"] = true }

local prefix = ngx.config.prefix()

local function path_of(folder, digest)
    return prefix .. folder .. "/" .. digest:sub(-levels) .. "/" .. digest
end

function copies.path(folder, key)
    return path_of(folder, ngx.md5(key))
end

function copies.exists(folder, key)
    local file = io.open(copies.path(folder, key))
    return file and file:close()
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

local function read_from(file, path)
    local bytes = file:read(RECORD_SIZE)
    local record = RECORD()
    if not bytes or #bytes < RECORD_SIZE then return nil end
    ffi.copy(record, bytes, RECORD_SIZE)
    if record.version ~= RECORD_VERSION or not file:seek("set", record.header_start) then return nil end
    return parse({ path = path, record = record }, file:read(record.body_start - record.header_start) or "")
end

-- The copy at a path, or nil. With `keep_open`, also its file, at the start of the body.
function copies.read(path, keep_open)
    local file = io.open(path, "rb")
    local copy = file and read_from(file, path)
    if copy and keep_open then return copy, file end
    if file then file:close() end
    return copy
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
function copies.find(folder, key)
    local copy = copies.read(copies.path(folder, key))
    if not copy or copy.record.vary_len == 0 then return copy end
    local variant = variant_text(key, ffi.string(copy.record.vary, copy.record.vary_len))
    if ngx.md5_bin(variant) == ffi.string(copy.record.variant, 16) then return copy end
    return copies.read(path_of(folder, ngx.md5(variant)))
end

-- Only into the very file that was read: nginx may have put another in its place since.
local function overwrite(copy, offset, bytes)
    local file, why_not = io.open(copy.path, "r+b")
    if not file then return log.failure("a copy can't be updated", why_not) end
    local now = read_from(file, copy.path)
    local record = now and now.record
    local is_same = now and record.body_start == copy.record.body_start and now.headers.etag == copy.headers.etag
    is_same = is_same and record.last_modified == copy.record.last_modified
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

function copies.body_length(copy, file)
    local length = file:seek("end") - copy.record.body_start
    file:seek("set", copy.record.body_start)
    return length
end

function copies.send_body(file)
    local chunk = file:read(CHUNK)
    while chunk and ngx.print(chunk) and ngx.flush(true) do chunk = file:read(CHUNK) end
end

return copies
