-- What the schemes of signed links share: finding a signature in a request, and taking it out.

local signatures = {}

local var = ngx.var
local MOST_COOKIES = 4  -- Of one name. Each costs a check.
-- An origin may take these for a step to another folder or for the path's end, and so read a path that isn't signed.
local MAY_MEAN_ANOTHER = [=[(?:/|^)(?:\.|%(?:25)*2e){1,2}(?:[/;]|%(?:25)*3b|$)|%(?:25)*(?:00|2f|5c)|[\\#]]=]

function signatures.is_plain_path(path)
    return ngx.re.find(path, MAY_MEAN_ANOTHER, "ijo") == nil
end

function signatures.in_query(name)
    local uri = var.request_uri
    local query_at = uri:find("?", 1, true)
    local _, name_end = ("&" .. uri:sub((query_at or #uri) + 1)):find("&" .. name .. "=", 1, true)
    if not name_end then return nil end
    local first = query_at + name_end
    return uri:sub(first, (uri:find("&", first, true) or 0) - 1)
end

function signatures.in_cookies(name)
    local found = {}
    for cookie, value in (var.http_cookie or ""):gmatch('([^;=%s]+)="?([^;"]*)') do
        if cookie == name and #found < MOST_COOKIES then found[#found + 1] = value end
    end
    return found
end

-- Returns the request's cookies less those that carry a signature.
function signatures.other_cookies(host, cookies)
    local others = {}
    for cookie in cookies:gmatch("[^;%s][^;]*") do
        if not host.signature[cookie:match("^[^=]*")] then others[#others + 1] = cookie end
    end
    return table.concat(others, "; ")
end

-- Returns a path and query less a signature that stands after a semicolon.
function signatures.without_path_token(host, uri)
    if not (host.signature_in_path and uri:find(";", 1, true)) then return uri end
    return (uri:gsub(";" .. host.signature_in_path .. "=[%w._-]*", ""))
end

-- Returns a path and query less the signature.
function signatures.without(host, uri)
    local path, query = signatures.without_path_token(host, uri):match("^([^?]*)%??(.*)")
    query = ("&" .. query):gsub("&([^&=]*)[^&]*", host.signature):sub(2)  -- That maps each of its parameters to "".
    return query == "" and path or path .. "?" .. query
end

-- Returns the path and query that the host's origin is asked for.
function signatures.origins_target(host)
    return host.hides_signature and signatures.without(host, var.request_uri) or var.request_uri
end

-- Has nginx set a cookie, if the response is no error. Players in other sites' pages send it only if it is Secure.
function signatures.set_cookie(name, value, path)
    local reach = var.scheme == "https" and "; Secure; SameSite=None" or ""
    var.cw_set_cookie = name .. "=" .. value .. "; Path=" .. path .. "; HttpOnly" .. reach
end

return signatures
