package networks_test

import data.given_test as given
import data.lib.networks

_covered(settings, changes) if networks.cover(settings) with input as given.segment(changes)

test_either_end_counts if {
	_covered({"networks": given.clients}, {})
	_covered({"networks": given.servers}, {})
}

test_both_ip_versions if {
	_covered({"networks": given.clients}, given.ipv6)
	not _covered({"networks": ["0.0.0.0/0"]}, given.ipv6)
	not _covered({"networks": ["::/0"]}, {})
}

test_other_networks_are_not_covered if not _covered({"networks": given.clients}, given.elsewhere)

test_an_exception_at_either_end_wins if {
	not _covered({"networks": given.clients, "except": ["192.0.2.10/32"]}, {})
	not _covered({"networks": given.clients, "except": given.servers}, {})
	_covered({"networks": given.clients, "except": ["192.0.2.11/32"]}, {})
}

test_empty_settings_cover_nothing if {
	every settings in [null, {}, {"networks": null}, {"networks": []}] {
		not _covered(settings, {})
	}
}
