package mptcp_test

import data.aggfw.option
import data.given_test as given

_stripped(fields, changes) if {
	"no Multipath TCP on this network" in option.strip with input as given.option(fields, changes)
		with data.mptcp as {"networks": given.clients}
}

test_stripped_from_the_syn_in_every_form if {
	every form in ["plain", "bit", "inner"] {
		_stripped({"name": "mptcp", "form": form}, {})
	}
}

test_stripped_from_the_synack_too if _stripped({"name": "mptcp"}, given.synack)

test_never_stripped_after_the_handshake if not _stripped({"name": "mptcp"}, given.later)

test_other_networks_and_options_are_left_alone if {
	not _stripped({"name": "mptcp"}, given.elsewhere)
	not _stripped({"name": "sack_permitted"}, {})
}
