package fast_open_test

import data.aggfw.option
import data.given_test as given

_stripped(fields, changes) if {
	"no Fast Open on this network" in option.strip with input as given.option(fields, changes)
		with data.fast_open as {"networks": given.clients}
}

test_stripped_from_the_syn_in_every_form if {
	every form in ["plain", "bit", "inner"] {
		_stripped({"name": "fast_open", "form": form}, {})
	}
}

test_stripped_from_a_syn_with_cookie_and_data if {
	_stripped({"name": "fast_open", "data": "0123456789abcdef"}, {"payload_length": 100})
}

test_no_cookie_reaches_the_client if _stripped({"name": "fast_open", "data": "0123456789abcdef"}, given.synack)

test_other_networks_and_options_are_left_alone if {
	not _stripped({"name": "fast_open"}, given.elsewhere)
	not _stripped({"name": "sack_permitted"}, {})
}
