# Reset a BGP session that starts without a signature. This catches a router
# with no key configured; only the peers can tell whether a signature is right.
# Settings: signed_bgp in data.yaml.
package aggfw.segment

import data.lib.networks

reject contains "BGP must be signed" if {
	input.server.port == 179
	input.phase != "ack"
	not "md5" in input.options
	not "tcp_ao" in input.options
	networks.cover(data.signed_bgp)
}
