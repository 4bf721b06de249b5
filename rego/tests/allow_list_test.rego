package allow_list_test

import data.aggfw.option
import data.given_test as given

_lists := {
	"guests": {"networks": given.clients, "allow": ["sack_permitted"], "allow_kinds": [76]},
	"routers": {"networks": ["203.0.113.0/24"], "allow": ["tcp_ao", "mptcp"]},
}

_stripped(list, fields, changes) if {
	$"not on the allow-list of {list}" in option.strip with input as given.option(fields, changes)
		with data.allow_list as _lists
}

_rejected(list, fields, changes) if {
	signed := object.union({"options": [fields.name, "tcp_ao"]}, changes)
	reason := $"not on the allow-list of {list}, and TCP-AO forbids stripping it"
	reason in option.reject with input as given.option(fields, signed) with data.allow_list as _lists
}

test_listed_options_pass if {
	not _stripped("guests", {"name": "sack_permitted"}, {})
	not _stripped("guests", {"name": "unknown", "kind": 76}, {})
}

test_others_go_in_every_form if {
	every form in ["plain", "bit", "extended", "inner"] {
		_stripped("guests", {"name": "mptcp", "form": form}, {})
	}
}

test_others_go_from_every_segment if {
	every changes in [{}, given.synack, given.later, given.ipv6] {
		_stripped("guests", {"name": "unknown", "kind": 78}, changes)
	}
}

test_the_mss_and_signatures_need_no_listing if {
	every name in ["mss", "md5", "tcp_ao"] {
		not _stripped("guests", {"name": name}, {})
	}
}

test_sack_blocks_follow_sack_permitted if {
	not _stripped("guests", {"name": "sack"}, given.later)
	_stripped("routers", {"name": "sack"}, object.union(given.later, given.elsewhere))
}

test_each_network_has_its_own_list if {
	not _stripped("guests", {"name": "mptcp"}, given.elsewhere)
	not _stripped("routers", {"name": "mptcp"}, given.elsewhere)
	_stripped("routers", {"name": "sack_permitted"}, given.elsewhere)
}

test_tcp_ao_is_no_way_around_the_list if {
	_rejected("guests", {"name": "mptcp"}, {})
	not _rejected("guests", {"name": "sack_permitted"}, {})
}

test_without_tcp_ao_nothing_is_rejected if not _rejected("guests", {"name": "mptcp"}, {"options": ["mptcp"]})

test_a_list_with_tcp_ao_never_rejects if not _rejected("routers", {"name": "timestamps"}, given.elsewhere)
