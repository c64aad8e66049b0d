-- Signing reads of a private bucket, by AWS Signature Version 4.

local crypto = require "cachewright.crypto"
local escapes = require "cachewright.escapes"

local s3 = {}

local SIGNED_HEADERS = "host;x-amz-content-sha256;x-amz-date"
local EMPTY_BODY = crypto.hex(crypto.sha256(""))

local function signing_key(credentials, day)
    if credentials.day ~= day then
        local key = "AWS4" .. credentials.secret_key
        for _, part in ipairs { day, credentials.region, "s3", "aws4_request" } do key = crypto.hmac(key, part) end
        credentials.day = day
        credentials.signing_key = key
    end
    return credentials.signing_key
end

-- Signs the request, and returns its target. That has no query, and the request none of a viewer's x-amz- headers:
-- with them, a viewer could list the bucket or read an object's settings.
function s3.sign(credentials, method, host, target)
    local path = escapes.only(target:match("^[^?]*"), "[^%w/._~-]")
    local time = os.date("!%Y%m%dT%H%M%SZ", ngx.time())
    local day = time:sub(1, #"YYYYMMDD")
    local scope = day .. "/" .. credentials.region .. "/s3/aws4_request"
    local headers = "host:" .. host .. "\nx-amz-content-sha256:" .. EMPTY_BODY .. "\nx-amz-date:" .. time .. "\n"
    local request = table.concat({ method, path, "", headers, SIGNED_HEADERS, EMPTY_BODY }, "\n")
    local text = table.concat({ "AWS4-HMAC-SHA256", time, scope, crypto.hex(crypto.sha256(request)) }, "\n")
    local signature = crypto.hex(crypto.hmac(signing_key(credentials, day), text))
    for name in pairs(ngx.req.get_headers(0)) do
        if name:find("^x%-amz%-") or name:find("^x%-minio%-") then ngx.req.clear_header(name) end
    end
    ngx.req.set_header("X-Amz-Content-Sha256", EMPTY_BODY)
    ngx.req.set_header("X-Amz-Date", time)
    local form = "AWS4-HMAC-SHA256 Credential=%s/%s, SignedHeaders=%s, Signature=%s"
    ngx.var.cw_authorization = form:format(credentials.access_key, scope, SIGNED_HEADERS, signature)
    return path
end

return s3
