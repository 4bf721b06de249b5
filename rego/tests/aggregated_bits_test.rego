package aggregated_bits_test

import data.aggfw.option
import data.given_test as given

_cleared(fields, changes) if {
	asked := given.option(object.union({"form": "bit"}, fields), changes)
	"the bit is not allowed for guests" in option.strip with input as asked
		with data.aggregated_bits as {"guests": {"networks": given.clients, "allow": ["sack_permitted"]}}
}

test_a_listed_bit_stays if not _cleared({"name": "sack_permitted"}, {})

test_other_bits_are_cleared if {
	_cleared({"name": "fast_open"}, {})
	_cleared({"name": "unknown", "group": 3, "bit": 0}, given.ipv6)
}

test_plain_options_and_the_container_stay if {
	not _cleared({"name": "fast_open", "form": "plain"}, {})
	not _cleared({"name": "aggregated", "form": "plain"}, {})
}

test_an_answer_is_never_cleared if not _cleared({"name": "fast_open"}, given.synack)

test_other_networks_keep_their_bits if not _cleared({"name": "fast_open"}, given.elsewhere)
