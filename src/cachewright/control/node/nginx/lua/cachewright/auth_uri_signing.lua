-- URI Signing (RFC 9246): a JWT in the path, the query or a cookie, with renewal by cookie.

local base64 = require "ngx.base64"
local crypto = require "cachewright.crypto"
local jwt = require "cachewright.jwt"
local log = require "cachewright.log"
local lrucache = require "resty.lrucache"
local signatures = require "cachewright.signatures"

local var = ngx.var
local FORBIDDEN = 403
local NAME = "URISigningPackage"
local LONGEST_TOKEN = 4000
local BY_COOKIE = 1
local DEFAULT_PORTS = { http = ":80", https = ":443" }
local ESCAPE_CLASS_OR_SEMICOLON = [=[\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^]])*\]|;]=]

-- Checking an ES256 signature takes several times as long as a hit, so each worker keeps the tokens that have passed.
local verified = lrucache.new(10000)

local function is_text(value) return type(value) == "string" end
local function is_number(value) return type(value) == "number" end
local function is_count(value) return is_number(value) and value >= 0 and value % 1 == 0 end

-- The values that each claim may have. Any other claim is refused: `jti`, since no cache knows what the others have
-- seen; `cdniip`, which is encrypted; and `cdnicrit`, which is only for extensions.
local CLAIMS = {
    iss = is_text,
    sub = is_text,
    aud = function(value) return is_text(value) or type(value) == "table" end,
    exp = is_number,
    nbf = is_number,
    iat = is_number,
    cdniv = function(value) return value == 1 end,
    cdniuc = is_text,
    cdniets = is_count,
    cdnistt = function(value) return value == 0 or value == BY_COOKIE end,
    cdnistd = is_count,
}

local function is_for_us(audience, host, key)
    for _, name in ipairs(is_text(audience) and { audience } or audience) do
        if name == host.name or key.aud[name] then return true end
    end
    return false
end

-- Returns why claims can never allow a request, or nil.
local function fault_in(claims, host, key)
    for name, value in pairs(claims) do
        if not CLAIMS[name] then return "it has a claim that isn't supported" end
        if not CLAIMS[name](value) then return "its " .. name .. " has a value that isn't supported" end
    end
    if not claims.cdniuc then return "it has no cdniuc" end
    if (claims.cdnistt == nil) ~= (claims.cdniets == nil) then return "it has only one of cdnistt and cdniets" end
    if key.iss and claims.iss and claims.iss ~= key.iss then return "its iss doesn't own its key" end
    if claims.aud and not is_for_us(claims.aud, host, key) then return "its aud is neither the host nor its key's" end
end

local function whole(regex)
    return "^(?:" .. regex .. ")\\z"
end

-- Returns a regex in which a line break is matched by what spells this `mark`, a ? or a ;, and by no wildcard.
local function with_line_break_for(mark, regex)
    local function rewritten(found)
        local atom = found[0]
        local spells_mark = atom:find(mark, 1, true) and not atom:find("[^][\\?&;]")
        if spells_mark then return "(?:\\n|" .. atom .. ")" end
        local may_match_any = atom:find("^%[") or atom:find("^\\[DW]")
        return may_match_any and "(?:(?!\\n)" .. atom .. ")" or atom
    end
    return (ngx.re.gsub(regex, ESCAPE_CLASS_OR_SEMICOLON, rewritten, "jo"))
end

local function token_of(claims, key)
    local regex = claims.cdniuc:match("^regex:(.*)")
    local hash = claims.cdniuc:match("^hash:sha%-256;(.*)")
    return { claims = claims, key = key, hash = hash, pattern = regex, regex = regex and whole(regex), by_mark = {} }
end

local function checked(host, token)
    if #token > LONGEST_TOKEN then return nil end
    local known = verified:get(host.name .. " " .. token)
    if known then return known end
    local claims, key = jwt.verify(token, host.keys)
    if not claims then return nil end
    local fault = fault_in(claims, host, key)
    if fault then return log.failure("a token that " .. host.name .. " has signed is refused", fault) end
    known = token_of(claims, key)
    verified:set(host.name .. " " .. token, known)
    return known
end

local function normal_escape(code)
    local character = string.char(tonumber(code, 16))
    return character:find("[%w._~-]") and character or "%" .. code:upper()
end

-- Returns the request's URI less its token, in the normal form of RFC 3986 §6.2.2.
local function signed_uri(host)
    local sent_host = var.http_host or ""
    local port = sent_host:find(":", 1, true) and sent_host:match(":%d+$")
    local authority = var.host .. (port ~= DEFAULT_PORTS[var.scheme] and port or "")
    local target = signatures.without(host, var.request_uri)
    if target:find("%", 1, true) then target = target:gsub("%%(%x%x)", normal_escape) end
    return var.scheme .. "://" .. authority .. target
end

-- A player adds these by itself, after the link was signed.
local function without_the_players_parameters(uri)
    local path, query = uri:match("^([^?]*)%??(.*)")
    query = ("&" .. query):gsub("&CMCD=[^&]*", ""):gsub("&_HLS_[^&]*", ""):sub(2)
    return query == "" and path or path .. "?" .. query
end

local function contains(token, uri)
    if token.hash then return token.hash == base64.encode_base64url(crypto.sha256(uri)) end
    if not (token.regex and ngx.re.find(uri, token.regex, "jo")) then return false end
    if not (uri:find("?", 1, true) or uri:find(";", 1, true)) then return true end
    -- Or `.*\.m3u8` would be stretched to any file by `?.m3u8` or `;.m3u8`. So the file alone must match too, unless
    -- the regex itself spells the mark that ends it.
    local file, mark, rest = uri:match("^([^?;]*)(.)(.*)")
    if ngx.re.find(file, token.regex, "jo") then return true end
    token.by_mark[mark] = token.by_mark[mark] or whole(with_line_break_for(mark, token.pattern))
    return ngx.re.find(file .. "\n" .. rest, token.by_mark[mark], "jo") ~= nil
end

local function allows(token, uri)
    local claims = token.claims
    local now = ngx.time()
    if now < (claims.nbf or 0) or now >= (claims.exp or math.huge) then return false end
    return contains(token, uri) or contains(token, without_the_players_parameters(uri))
end

-- Returns a path's first segments, or nil if it has fewer.
local function first_segments(path, count)
    local length = 0
    for _ = 1, count do
        if length + 1 >= #path then return nil end
        length = (path:find("/", length + 2, true) or #path + 1) - 1
    end
    return count == 0 and "/" or path:sub(1, length)
end

-- The cache has no tenant's private key, so it signs with a secret that goes with the first token's key.
local function renew(host, token, sent_path)
    local claims = token.claims
    local path = first_segments(sent_path, claims.cdnistd or 0)
    if not path or path:find(";", 1, true) then return end
    if token.renewed_at ~= ngx.time() then
        token.renewed_at = ngx.time()
        local later = {}
        for name, value in pairs(claims) do later[name] = value end
        later.exp = ngx.time() + claims.cdniets
        token.renewed = jwt.sign(later, host.keys[token.key.renewed_by])
    end
    signatures.set_cookie(NAME, token.renewed, path)
end

-- A live playlist is asked for again and again by its first URL, whose token expires. So the cookies come after it.
local function tokens_sent()
    local tokens = signatures.in_cookies(NAME)
    local uri = var.request_uri
    local in_query = not uri:find(";", 1, true) and signatures.in_query(NAME)
    local in_uri = in_query or uri:match("[?&;]" .. NAME .. "=([%w._-]*)")
    if in_uri then table.insert(tokens, 1, in_uri) end
    return tokens
end

return function(host, name)
    if not signatures.is_plain_path(name.sent_path) then return FORBIDDEN end
    local uri = signed_uri(host)
    for _, sent in ipairs(tokens_sent()) do
        local token = checked(host, sent)
        if token and allows(token, uri) then
            if token.claims.cdnistt == BY_COOKIE then renew(host, token, name.sent_path) end
            return nil
        end
    end
    return FORBIDDEN
end
