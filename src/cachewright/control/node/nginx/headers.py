"""The headers that aren't passed on: a viewer's to an origin, and the fetch server's to anyone."""

# Origins believe these, since a proxy sends them. Lua drops any other X-Forwarded- or X-Original- header too.
OF_PROXIES = (
    *("Forwarded", "Forwarded-For", "X-Forwarded", "X-Forwarded-Host", "X-Forwarded-Port", "X-Forwarded-Prefix"),
    *("X-Forwarded-Proto", "X-Forwarded-Protocol", "X-Forwarded-Scheme", "X-Forwarded-Server", "X-Forwarded-Ssl"),
    *("X-Forwarded-Uri", "X-Host", "X-Original-URL", "X-Rewrite-URL", "X-Scheme", "X-Url-Scheme", "Front-End-Https"),
    *("X-Real-IP", "X-Client-IP", "X-Cluster-Client-IP", "X-Originating-IP", "Client-IP", "True-Client-IP"),
    *("CF-Connecting-IP", "Fastly-Client-IP", "Surrogate-Capability"),
    *("Proxy", "Proxy-Authorization", "Proxy-Connection"),
)
# These can change the answer, but not the copy's name. Only a request that isn't shared keeps them.
ONLY_UNSHARED = (
    *("Accept-Encoding", "A-IM", "Request-Range", "X-HTTP-Method", "X-HTTP-Method-Override", "X-Method-Override"),
    *("Access-Control-Request-Headers", "Access-Control-Request-Method"),
)
# The fetch server's verdict on a response. It takes none from a source, and none leaves the cache.
OF_THE_VERDICT = (
    *("X-Cw-Vary", "X-Cw-Born", "X-Cw-Bypass", "X-Cw-Discard", "X-Cw-Fetch", "X-Cw-Variant", "X-Cw-Varies-With"),
    *("X-Cw-As-Is", "X-Cw-Origin-Error", "X-Cw-Outcome"),
)
