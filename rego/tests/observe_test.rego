package observe_test

import data.aggfw.option
import data.given_test as given

_logged(reason, fields, changes) if reason in option.log with input as given.option(fields, changes)

test_unusual_options_are_logged if {
	_logged("unusual option", {"name": "mptcp"}, {})
	_logged("unusual option", {"name": "unknown", "kind": 76}, given.synack)
}

test_usual_options_are_not if {
	every name in ["mss", "window_scale", "sack_permitted", "timestamps"] {
		not _logged("unusual option", {"name": name}, {})
	}
}

test_a_usual_option_as_a_bit_is_logged if {
	_logged("option in an experimental form", {"name": "sack_permitted", "form": "bit"}, {})
	not _logged("option in an experimental form", {"name": "sack_permitted"}, {})
}

test_later_segments_do_not_fill_the_log if {
	not _logged("unusual option", {"name": "edo"}, given.later)
	not _logged("option in an experimental form", {"name": "sack", "form": "extended"}, given.later)
}
