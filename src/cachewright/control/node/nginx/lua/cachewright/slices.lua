-- Keeping a file's slices to one version. nginx ends a response at a slice whose ETag differs from the first one's, but
-- it compares nothing else, and leaves the old slices to end every retry too.

local copies = require "cachewright.copies"
local size = require("cachewright.deployment").slice

local slices = {}

local OUR_ETAG = '"cachewright-'

-- For an origin that gives only a Last-Modified. It goes neither to clients nor to the origin.
function slices.make_etag(headers)
    return OUR_ETAG .. ngx.md5(tostring(headers["last-modified"]) .. slices.file_length(headers)):sub(1, 16) .. '"'
end

function slices.is_our_etag(etag)
    return type(etag) == "string" and etag:sub(1, #OUR_ETAG) == OUR_ETAG
end

function slices.file_length(headers)
    return tonumber(tostring(headers["content-range"]):match("/(%d+)$")) or 0
end

-- The whole file's key, and the slice's first byte; nil if the key isn't a slice's.
function slices.split(key)
    local whole, first = key:match("^(.*) bytes=(%d+)%-%d+$")
    return whole, tonumber(first)
end

local function path_of(folder, whole, first)
    return copies.path(folder, ("%s bytes=%.0f-%.0f"):format(whole, first, first + size - 1))
end

function slices.read(folder, whole, offset)
    return offset >= 0 and copies.read(path_of(folder, whole, offset - offset % size)) or nil
end

function slices.remove(folder, whole, length)
    for first = 0, length - 1, size do os.remove(path_of(folder, whole, first)) end
end

-- Remove all of the file's slices if one beside `offset` isn't the version in `headers`. A response is a run of
-- neighbours, so no two versions can meet in one without being found here.
function slices.reconcile(folder, whole, offset, headers)
    for _, beside in ipairs { offset - size, offset + size } do
        local neighbour = slices.read(folder, whole, beside)
        if neighbour and neighbour.headers.etag ~= headers.etag then
            local length = math.max(slices.file_length(headers), slices.file_length(neighbour.headers))
            return slices.remove(folder, whole, length)
        end
    end
end

return slices
