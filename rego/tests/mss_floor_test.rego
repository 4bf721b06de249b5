package mss_floor_test

import data.aggfw.option
import data.given_test as given

_usual := {"networks": given.clients, "ipv4": 536, "ipv6": 536}

_dropped(settings, mss, changes) if {
	"the MSS is below the floor" in option.drop with input as given.option({"name": "mss", "value": mss}, changes)
		with data.mss_floor as settings
}

test_535_is_dropped_and_536_is_legal if {
	every changes in [{}, given.synack, given.ipv6, object.union(given.ipv6, given.synack)] {
		_dropped(_usual, 0, changes)
		_dropped(_usual, 48, changes)
		_dropped(_usual, 535, changes)
		not _dropped(_usual, 536, changes)
		not _dropped(_usual, 537, changes)
	}
}

test_each_ip_version_has_its_own_floor if {
	strict := object.union(_usual, {"ipv6": 1220})
	_dropped(strict, 1219, given.ipv6)
	not _dropped(strict, 1220, given.ipv6)
	not _dropped(strict, 536, {})
	not _dropped(object.union(_usual, {"ipv4": 1000}), 536, given.ipv6)
}

test_other_networks_have_no_floor if not _dropped(_usual, 48, given.elsewhere)

test_a_window_shift_is_no_mss if not _dropped(_usual, 7, {"option": {"name": "window_scale"}})
