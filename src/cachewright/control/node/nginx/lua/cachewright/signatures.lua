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
    if not query_at then return nil end
    local is_first = uri:sub(query_at + 1, query_at + #name + 1) == name .. "="
    local mark_at = is_first and query_at or uri:find("&" .. name .. "=", query_at, true)
    if not mark_at then return nil end
    local first = mark_at + #name + 2
    return uri:sub(first, (uri:find("&", first, true) or 0) - 1)
end

function signatures.in_cookies(name)
    local found = {}
    local cookies = var.http_cookie
    if not cookies then return found end
    for cookie, value in cookies:gmatch('([^;=%s]+)="?([^;"]*)') do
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

-- Returns a path and query less a signature that stands after a semicolon or an ampersand, even in the path.
function signatures.without_path_token(host, uri)
    if not (host.signature_in_path and (uri:find(";", 1, true) or uri:find("&", 1, true))) then return uri end
    return (uri:gsub("[;&]" .. host.signature_in_path .. "=[%w._-]*", ""))
end

-- Whether a query is one parameter of a signature and nothing else, as it is on most hits.
function signatures.is_all_of(signature, query)
    local is_one = not query:find("&", 1, true) and not query:find(";", 1, true)
    return is_one and signature[query:sub(1, (query:find("=", 1, true) or 0) - 1)] ~= nil
end

-- Returns a path and query less the signature.
function signatures.without(host, uri)
    uri = signatures.without_path_token(host, uri)
    local query_at = uri:find("?", 1, true)
    if not query_at then return uri end
    local path = uri:sub(1, query_at - 1)
    local query = uri:sub(query_at + 1)
    if signatures.is_all_of(host.signature, query) then return path end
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
