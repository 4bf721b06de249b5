package timestamps_test

import data.aggfw.option
import data.given_test as given

_stripped(fields, changes) if {
	"no timestamps on this network" in option.strip with input as given.option(fields, changes)
		with data.timestamps as {"networks": given.clients}
}

test_stripped_from_the_syn_in_every_form if {
	every form in ["plain", "bit", "inner"] {
		_stripped({"name": "timestamps", "form": form}, {})
	}
}

test_never_stripped_once_the_server_may_rely_on_them if {
	not _stripped({"name": "timestamps"}, given.synack)
	not _stripped({"name": "timestamps"}, given.later)
}

test_other_networks_and_options_are_left_alone if {
	not _stripped({"name": "timestamps"}, given.elsewhere)
	not _stripped({"name": "sack_permitted"}, {})
}
