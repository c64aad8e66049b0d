-- Signed JSON Web Tokens in their compact form (RFC 7515), with HS256, ES256 or RS256.

local base64 = require "ngx.base64"
local cjson = require("cjson.safe").new()
local crypto = require "cachewright.crypto"

local jwt = {}

cjson.decode_max_depth(4)
cjson.decode_invalid_numbers(false)

local function public_key(key)
    key.parsed = key.parsed or crypto.public_key(key.material)
    return key.parsed
end

local CHECKS = {
    HS256 = function(key, text, signature) return crypto.are_equal(crypto.hmac(key.material, text), signature) end,
    ES256 = function(key, text, signature) return crypto.is_es256_signature(public_key(key), text, signature) end,
    RS256 = function(key, text, signature) return crypto.is_signature(public_key(key), text, signature) end,
}

local function object_in(part)
    local value = cjson.decode(base64.decode_base64url(part) or "")
    return type(value) == "table" and value or nil
end

-- Returns a token's claims and the key that signed it, or nil. The key says which algorithm counts, and not the token.
function jwt.verify(token, keys)
    local head, body, tail = token:match("^([%w_-]+)%.([%w_-]+)%.([%w_-]+)$")
    local header = head and object_in(head)
    local signature = header and base64.decode_base64url(tail)
    if not signature or header.crit ~= nil or base64.encode_base64url(signature) ~= tail then return nil end
    for _, key in ipairs(keys) do
        local is_named = key.alg == header.alg and (not key.kid or not header.kid or key.kid == header.kid)
        if is_named and CHECKS[key.alg](key, head .. "." .. body, signature) then return object_in(body), key end
    end
end

-- Signs with an HS256 key.
function jwt.sign(claims, key)
    local header = base64.encode_base64url(cjson.encode { alg = key.alg, kid = key.kid })
    local text = header .. "." .. base64.encode_base64url(cjson.encode(claims))
    return text .. "." .. base64.encode_base64url(crypto.hmac(key.material, text))
end

return jwt
