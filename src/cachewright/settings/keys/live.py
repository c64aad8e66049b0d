"""The keys of real caches."""

from typing import Annotated

from cachewright.model.auth import SCHEMES
from cachewright.settings import kinds
from cachewright.settings.keys.section import Section, setting
from cachewright.settings.kinds import Flag, one_of


class LiveKeys(Section):
    """Real caches"""

    agents: kinds.TableFile = setting(None, "CSV node,address[,server]: where the other caches reach each cache")
    tenants: kinds.TableFile = setting(None, "CSV host[,origin,tenant,aliases,query,strip,key,auth,...], a row a host")
    auth: Annotated[str | None, one_of(*SCHEMES), Flag("NAME")] = setting(
        None, f"how requests are authorised, where tenants doesn't say: {', '.join(SCHEMES)}"
    )
    planner: Annotated[str, one_of("controller", "managers"), Flag("controller|managers")] = setting(
        "controller", "who plans the pins: the controller (the default), or the agents' managers among themselves"
    )
    prefixes: kinds.TableFile = setting(None, "CSV prefix,node: where viewers are (default: site_from, if it is such)")
    domain: kinds.Text = setting(None, "the DNS zone in which HOST.edge names the caches, as cdn.isp.example")
    cdn_id: kinds.Text = setting("AS0:0", "this network's ID in CDNI triggers, as AS64496:0")
    peer_tls: kinds.Switch = setting(False, "use TLS between the caches, for files and for managers' messages")
