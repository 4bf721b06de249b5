package mss_clamp_test

import data.aggfw.option
import data.given_test as given

_limits(settings, changes) := {edit.value |
	asked := given.option({"name": "mss", "value": 1460}, changes)
	edits := option.rewrite with input as asked with data.mss_clamp as settings
	some edit in edits
	edit.reason in {"the MSS must fit the path", "the MSS limit of vpn"}
}

_vpn := {"limits": {"vpn": {"networks": given.clients, "mss": 1360}}}

test_clamps_to_the_path_in_both_directions if {
	_limits({"to_path": true}, {"path_mss": 1412}) == {1412}
	_limits({"to_path": true}, object.union(given.synack, {"path_mss": 1412})) == {1412}
}

test_off_unless_asked_for if {
	_limits(null, {}) == set()
	_limits({"to_path": false}, {}) == set()
}

test_a_limit_holds_in_both_directions_and_ip_versions if {
	every changes in [{}, given.synack, given.ipv6] {
		_limits(_vpn, changes) == {1360}
	}
}

test_a_limit_holds_only_for_its_networks if _limits(_vpn, given.elsewhere) == set()

test_other_options_keep_their_values if {
	_limits(object.union(_vpn, {"to_path": true}), {"option": {"name": "user_timeout"}}) == set()
}
