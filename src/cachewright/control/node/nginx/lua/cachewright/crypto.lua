-- The few things that are asked of OpenSSL. It is loaded only where a host needs it.

local bit = require "bit"
local digest = require "openssl.digest"
local hmac = require "openssl.hmac"
local pkey = require "openssl.pkey"

local crypto = {}

local ES256_HALF = 32  -- Bytes.
local HEX_OF_A_HASH = ("%02x"):rep(32)

function crypto.sha256(text)
    return digest.new("sha256"):final(text)
end

function crypto.hmac(key, text)
    return hmac.new(key, "sha256"):final(text)
end

function crypto.hex(hash)
    return HEX_OF_A_HASH:format(hash:byte(1, -1))
end

-- Compares in a time that doesn't tell where they differ.
function crypto.are_equal(one, other)
    if #one ~= #other then return false end
    local difference = 0
    for at = 1, #one do difference = bit.bor(difference, bit.bxor(one:byte(at), other:byte(at))) end
    return difference == 0
end

crypto.public_key = pkey.new

function crypto.is_signature(key, text, signature)
    local has_run, is_right = pcall(key.verify, key, signature, digest.new("sha256"):update(text))
    return has_run and is_right
end

local function der_integer(bytes)
    local shortest = bytes:match("^%z*(.+)")
    if shortest:byte() >= 0x80 then shortest = "\0" .. shortest end
    return "\2" .. string.char(#shortest) .. shortest
end

-- A JWT has the signature's two numbers side by side (RFC 7518 §3.4), and OpenSSL wants them in DER.
function crypto.is_es256_signature(key, text, signature)
    if #signature ~= 2 * ES256_HALF then return false end
    local numbers = der_integer(signature:sub(1, ES256_HALF)) .. der_integer(signature:sub(ES256_HALF + 1))
    return crypto.is_signature(key, text, "\48" .. string.char(#numbers) .. numbers)
end

return crypto
