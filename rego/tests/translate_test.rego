package translate_test

import data.aggfw.option
import data.given_test as given

_expanded(fields, changes) if {
	asked := given.option(object.union({"form": "bit"}, fields), changes)
	"the server does not know the Aggregated Option" in option.expand with input as asked
		with data.translate as {"expand_to": given.servers}
}

_aggregated(fields, changes) if {
	"the server knows the Aggregated Option" in option.aggregate with input as given.option(fields, changes)
		with data.translate as {"aggregate_to": given.servers}
}

test_bits_with_a_plain_form_are_expanded if {
	_expanded({"name": "sack_permitted"}, {})
	_expanded({"name": "mptcp"}, given.ipv6)
}

test_bits_with_none_are_not if {
	not _expanded({"name": "window_scale"}, {})
	not _expanded({"name": "unknown"}, {})
}

test_options_that_a_bit_can_stand_for_are_aggregated if {
	_aggregated({"name": "sack_permitted"}, {})
	_aggregated({"name": "fast_open", "kind": 34, "data": ""}, {})
	_aggregated({"name": "mptcp", "data": "0101"}, {})
}

test_options_that_say_more_are_not if {
	not _aggregated({"name": "fast_open", "kind": 34, "data": "0123456789abcdef"}, {})
	not _aggregated({"name": "mptcp", "data": "10000123456789abcdef"}, {})
	not _aggregated({"name": "mss", "value": 1460}, {})
}

test_other_options_with_the_same_data_are_not if {
	not _aggregated({"name": "unknown", "kind": 76, "data": ""}, {})
	not _aggregated({"name": "unknown", "kind": 76, "data": "0101"}, {})
}

test_what_is_in_the_right_form_already_stays if {
	not _expanded({"name": "sack_permitted", "form": "plain"}, {})
	not _aggregated({"name": "sack_permitted", "form": "bit"}, {})
}

test_only_a_syn_to_the_listed_servers_is_translated if {
	every changes in [given.synack, {"server": {"ip": "203.0.113.80"}}] {
		not _expanded({"name": "sack_permitted"}, changes)
		not _aggregated({"name": "sack_permitted"}, changes)
	}
}
