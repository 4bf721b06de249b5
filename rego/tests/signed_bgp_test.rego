package signed_bgp_test

import data.aggfw.segment
import data.given_test as given

_rejected(changes) if {
	asked := given.segment(object.union({"server": {"port": 179}}, changes))
	"BGP must be signed" in segment.reject with input as asked with data.signed_bgp as {"networks": given.clients}
}

test_an_unsigned_handshake_is_reset if {
	every changes in [{}, given.synack, given.ipv6] {
		_rejected(changes)
	}
}

test_either_signature_will_do if {
	not _rejected({"options": ["md5", "mss"]})
	not _rejected({"options": ["mss", "tcp_ao"]})
}

test_a_session_that_is_up_stays_up if not _rejected(given.later)

test_other_ports_and_networks_need_no_signature if {
	not _rejected({"server": {"port": 443}})
	not _rejected(given.elsewhere)
}
