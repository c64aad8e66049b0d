-- What a request's copy is called, and whether it may have one. This repeats model/naming.py.

local deployment = require "cachewright.deployment"
local escapes = require "cachewright.escapes"
local log = require "cachewright.log"
local passed_headers = require "cachewright.passed_headers"
local signatures = require "cachewright.signatures"
local tables = require "cachewright.tables"

local naming = {}

local var = ngx.var
local LONGEST_PAGE_ORIGIN = 300
local PLAYLIST = [[(?:\.(?:m3u8?|mpd|f4m)|\.isml?/manifest)$]]
-- What an origin may take for a step to another folder, or for the end of the path.
local MAY_LEAVE_ITS_FOLDER = [[/\.(?:[./;]|$)|//|%(?:00|2[35ef]|3f|5c)|\\]]
local PLAYER_REPORT = "CMCD"
local LOW_LATENCY = "^_HLS_"
local SHORTEST_TOKEN = 6
local OF_PLAIN_WORDS = tables.set_of { "cache-control", "cdn-cache-control", "content-type", "server", "vary" }

local function rule_of(host)
    return host and host.naming or deployment.naming
end

local function matches(text, pattern, options)
    local at, _, why_not = ngx.re.find(text, pattern, options or "jo")
    if why_not then log.failure("a pattern can't be applied", why_not) end
    return at ~= nil
end

-- Returns the path less every match of `strip`, and whether the origin could take the two for different files.
local function stripped(rule, path)
    if not rule.strip then return path, false end
    local rest, _, why_not = ngx.re.gsub(path, rule.strip, "", "jo")
    if not rest then log.failure("strip can't be applied", why_not) end
    -- With no slash at its start, the rest would run into the host's name.
    return rest or path, not rest or rest:find("^[^/]") or matches(path, MAY_LEAVE_ITS_FOLDER, "ijo")
end

-- Returns a parameter's name as the most lenient origin reads it: decoded, in any case, and with PHP's underscores.
local function loosely(name)
    return (ngx.unescape_uri(name):lower():match("^%s*([^%[%z]*)"):gsub("[ .]", "_"))
end

local function loosely_kept(rule)
    if not rule.loosely_kept then
        rule.loosely_kept = {}
        local listed = type(rule.query) == "table" and rule.query or {}
        for name in pairs(listed) do rule.loosely_kept[loosely(name)] = true end
    end
    return rule.loosely_kept
end

-- Whether an origin could find a kept parameter in one that is dropped. Some split a query at semicolons too.
local function may_hide_a_kept_one(rule, parameter)
    if rule.query == "keep" then return parameter:find(";", 1, true) ~= nil end
    for name in parameter:gmatch("([^;=]*)[^;]*") do
        name = loosely(name)
        if loosely_kept(rule)[name] or name:find(LOW_LATENCY:lower()) then return true end
    end
    return false
end

local function is_kept(rule, signature, name)
    if name:find(LOW_LATENCY) then return true end
    if signature and signature[name] or rule.query == "drop" then return false end
    if rule.query ~= "keep" then return rule.query[name] end
    return name ~= PLAYER_REPORT and not (rule.without and rule.without[name])
end

-- Returns a query's kept part if that is plainly all of it or nothing, as it is on most hits.
local function all_or_nothing(rule, signature, query)
    local may_lose_some = signature or rule.without or query:find(PLAYER_REPORT, 1, true)
    if rule.query == "keep" and not may_lose_some then return query end
    if signature and signatures.is_all_of(signature, query) then return "" end
    if rule.query ~= "drop" or query:find("%", 1, true) or query:lower():find("hls", 1, true) then return nil end
    return ""
end

-- Returns what is kept of a query, and whether that could belie it: sorting loses the order of a repeated parameter.
local function kept_query(rule, signature, query)
    local plainly = all_or_nothing(rule, signature, query)
    if plainly then return plainly, false end
    local is_sorted = rule.query ~= "keep"
    local kept = {}
    local seen = {}
    local is_ambiguous = false
    for parameter, name in (query .. "&"):gmatch("(([^&=]*)[^&]*)&") do
        if is_kept(rule, signature, name) then
            kept[#kept + 1] = parameter
            is_ambiguous = is_ambiguous or is_sorted and seen[name]
            seen[name] = true
        else
            is_ambiguous = is_ambiguous or may_hide_a_kept_one(rule, parameter)
        end
    end
    if is_sorted then table.sort(kept) end
    return table.concat(kept, "&"), is_ambiguous
end

-- Returns the host and the groups of `key`, if it matches; and whether the path took it past PCRE's limit.
local function title_by_key(key, host_name, path)
    local groups, why_not = ngx.re.match(path, key.pattern, "jo")
    if why_not then log.failure("key can't be applied", why_not) end
    if not groups then return nil, why_not ~= nil end
    local title = host_name
    for number = 1, key.groups do title = title .. "/" .. (groups[number] or "") end
    return title, false
end

local function unless_empty(header)
    return header ~= "" and header or nil
end

-- Names the request's copy, for Lua and for nginx.
function naming.of_request(host)
    local rule = rule_of(host)
    local sent = signatures.without_path_token(host, var.request_uri)
    local query_at = sent:find("?", 1, true)
    local sent_path = query_at and sent:sub(1, query_at - 1) or sent
    local path, is_path_ambiguous = stripped(rule, sent_path)
    local query = ""
    local is_query_ambiguous = false
    if query_at then query, is_query_ambiguous = kept_query(rule, host.signature, sent:sub(query_at + 1)) end
    -- The managers apply a tenant's key too, with no limit on its time. So what stalls it is never stored.
    local title, is_too_hard = nil, false
    if rule.key and (host.naming or deployment.has_titles) then
        title, is_too_hard = title_by_key(rule.key, host.name, path)
    end
    local target = query == "" and path or path .. "?" .. query
    -- An origin may answer each page's Origin differently, and needn't say so to a request without one. So each has its
    -- own copies, unless the host's CORS policy answers for the origin.
    local page_origin = not host.cors and unless_empty(var.http_origin) or nil
    local is_origin_odd = page_origin and (#page_origin > LONGEST_PAGE_ORIGIN or page_origin:find("[^!-~]"))
    local variant = (page_origin and " origin=" .. page_origin or "") .. passed_headers.variant(host)
    var.cw_target = target
    if page_origin then var.cw_page_origin = page_origin end
    if variant ~= "" then var.cw_variant = variant end
    return {
        sent_path = sent_path,
        path = path,
        url = host.name .. target,
        title = title,
        variant = variant,  -- Its key is the URL and this.
        is_ambiguous = is_path_ambiguous or is_query_ambiguous or is_origin_odd or is_too_hard
            or sent:find("#", 1, true),
    }
end

-- Returns the request's cookies, less any that signs it.
function naming.cookies(host)
    local cookies = var.http_cookie
    return unless_empty(cookies and host.hides_signature and signatures.other_cookies(host, cookies) or cookies)
end

-- Returns why the response to this request may be for its client alone, or nil.
function naming.why_personal(host, name)
    local authorization = unless_empty(var.http_authorization)
    local is_checked = authorization and host.shares_bearer and authorization:lower():find("^bearer ")
    if authorization and not is_checked then return "authorization" end
    if not host.ignores_cookies and naming.cookies(host) then return "cookie" end
    if name.is_ambiguous then return "ambiguous" end
end

-- Returns why this request goes straight to the origin, or nil if it may share a copy.
function naming.why_not_shared(host, name)
    local method = ngx.req.get_method()
    if method ~= "GET" and method ~= "HEAD" then return "method" end
    return naming.why_personal(host, name)
end

local function dropped_values(asked, name)
    local values = {}
    for value in asked:gmatch("([^/?&;=]+)=*%f[/?&;%z]") do
        if #value >= SHORTEST_TOKEN and not name.url:find(value, 1, true) then values[#values + 1] = value end
    end
    return values
end

local function repeats_any(headers, values)
    for name, header in pairs(headers) do
        local text = OF_PLAIN_WORDS[name] and "" or tables.joined(header)
        for _, value in ipairs(values) do
            if text:find(value, 1, true) or ngx.unescape_uri(text):find(value, 1, true) then return true end
        end
    end
    return false
end

-- Whether a response may rest on, or repeat, a part of the URL that its copy's name leaves out, such as a token.
function naming.is_for_one_url(host, name, status, headers)
    local rule = rule_of(host)
    local asked = signatures.origins_target(host)
    local is_any_dropped = #host.name + #asked > #name.url
    local drops_a_signature = host.signature and not host.hides_signature
    local keeps_all = rule.query == "keep" and not (rule.without or rule.strip or drops_a_signature)
    if keeps_all and not asked:find(PLAYER_REPORT, 1, true) then return false end
    local is_file = status == 200 or status == 206
    -- A redirect or a refusal that was made for a URL with no token isn't the answer to one that has it, either.
    if not is_file and status ~= 404 and status ~= 410 then return true end
    return is_any_dropped and (not is_file or repeats_any(headers, dropped_values(asked, name)))
end

-- Returns a name with no needless escape, slash or dot, as purges have it.
function naming.plain_spelling(url)
    local host, path, mark, query = url:match("^([^/]*)([^?]*)(%??)(.*)")
    local folders, last = escapes.only(path, "[^%w/!$&'()*+,;=:@.~_-]"):match("^(.*/)(.*)")
    if last == "." or last == ".." then folders, last = folders .. last, "" end
    local kept = {}
    for folder in (folders or ""):gmatch("[^/]+") do
        if folder == ".." then
            table.remove(kept)
        elseif folder ~= "." then
            kept[#kept + 1] = folder .. "/"
        end
    end
    path = "/" .. table.concat(kept) .. (last or "")
    return host .. path .. mark .. escapes.only(query, "[^%w/!$&'()*+,;=:@.~_?-]")
end

-- Returns the title of a name: its host and the groups of `key`, or else the name itself.
function naming.title_of(url)
    local host, path = url:match("^([^/]*)([^?]*)")
    local key = rule_of(deployment.hosts[host]).key
    return key and title_by_key(key, host, path) or url
end

-- Returns the first of a host's rules that matches a path, or nil.
function naming.rule_for(host, path)
    for _, each in ipairs(rule_of(host).rules) do
        if matches(path, each.pattern) then return each end
    end
end

function naming.may_pin(host, path)
    local rule = rule_of(host).forbids_pins and naming.rule_for(host, path)
    return not rule or rule.pin
end

function naming.is_playlist(path)
    return matches(path, PLAYLIST, "ijo")
end

return naming
