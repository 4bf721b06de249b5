# Checks data.yaml itself. A misspelt, missing or mistyped setting would
# otherwise leave its policy off, in silence.
package settings_test

_settings["aggregated_bits"] := data.aggregated_bits

_settings["allow_list"] := data.allow_list

_settings["fast_open"] := data.fast_open

_settings["forged_addresses"] := data.forged_addresses

_settings["mptcp"] := data.mptcp

_settings["mss_clamp"] := data.mss_clamp

_settings["mss_floor"] := data.mss_floor

_settings["signed_bgp"] := data.signed_bgp

_settings["timestamps"] := data.timestamps

_settings["translate"] := data.translate

_scope := {"networks": "prefixes", "except": "prefixes"}

# The keys of each section and their types. "*" stands for a name of your choice.
_sections := {
	["aggregated_bits"]: {"*": "section"},
	["aggregated_bits", "*"]: object.union(_scope, {"allow": "names"}),
	["allow_list"]: {"*": "section"},
	["allow_list", "*"]: object.union(_scope, {"allow": "names", "allow_kinds": "kinds"}),
	["fast_open"]: _scope,
	["forged_addresses"]: {"servers": "prefixes", "trusted": "prefixes", "kinds": "kinds", "watch": "boolean"},
	["mptcp"]: _scope,
	["mss_clamp"]: {"to_path": "boolean", "limits": "section"},
	["mss_clamp", "limits"]: {"*": "section"},
	["mss_clamp", "limits", "*"]: object.union(_scope, {"mss": "mss"}),
	["mss_floor"]: object.union(_scope, {"ipv4": "mss", "ipv6": "mss"}),
	["signed_bgp"]: _scope,
	["timestamps"]: _scope,
	["translate"]: {"expand_to": "prefixes", "aggregate_to": "prefixes"},
}

# A section that is not empty must have those of its keys that are named here.
_required := {"networks", "allow", "mss", "ipv4", "ipv6", "servers", "kinds"}

_wanted := {
	"section": "a section with keys",
	"boolean": "true or false",
	"mss": "a number from 1 to 65535",
	"prefixes": "a list of prefixes, such as [192.0.2.7/32]",
	"kinds": "a list of numbers from 2 to 255",
	"names": "a list of option names",
}

_is("section", value) if type_name(value) in {"object", "null"}

_is("boolean", value) if is_boolean(value)

_is("mss", value) if _whole(value, 1, 65535)

_is(type, value) if {
	type in {"prefixes", "kinds", "names"}
	is_array(value)
	every member in value {
		_is_member(type, member)
	}
}

_is_member("prefixes", value) if {
	is_string(value)
	net.cidr_is_valid(value)
}

_is_member("kinds", value) if _whole(value, 2, 255)

_is_member("names", value) if is_string(value)

_whole(value, least, most) if {
	is_number(value)
	value == round(value)
	value >= least
	value <= most
}

_found contains {"path": concat(".", path), "keys": keys, "section": section} if {
	walk(_settings, [path, section])
	is_object(section)
	some pattern, keys in _sections
	count(pattern) == count(path)
	every i, part in pattern {
		part in {"*", path[i]}
	}
}

_problems contains $"{name} must be {_wanted.section}" if {
	some name, section in _settings
	not _is("section", section)
}

_problems contains $"{found.path}.{key} is not a setting" if {
	some found in _found
	not found.keys["*"]
	some key in object.keys(found.section)
	not found.keys[key]
}

_problems contains $"{found.path}.{key} must be {wanted}" if {
	some found in _found
	some key, value in found.section
	some name, shape in found.keys
	name in {"*", key}
	not _is(shape, value)
	wanted := _wanted[shape]
}

_problems contains $"{found.path}.{key} is missing" if {
	some found in _found
	found.section != {}
	some key in ((_required & object.keys(found.keys)) - object.keys(found.section))
}

# Each problem is a case that fails under its own name.
test_data_yaml[finding] if {
	some finding in ({"no problems"} | _problems)
	finding == "no problems"
}

test_mistakes_are_found if {
	problems := _problems with data.allow_list as {"guests": {"network": ["192.0.2.0/24"], "allow": "mss"}}
		with data.mss_floor as {"networks": ["192.0.2.7"], "ipv4": "536", "ipv6": 536}
		with data.mss_clamp as {"to_path": "yes", "limits": {"vpn": 1360}}
		with data.forged_addresses as {"servers": [], "kinds": [200, 256], "watch": true}
		with data.aggregated_bits as {"guests": {"networks": ["::/0"], "allow": ["mptcp"]}}
		with data.mptcp as true

	every expected in [
		"allow_list.guests.network is not a setting",
		"allow_list.guests.networks is missing",
		"allow_list.guests.allow must be a list of option names",
		"mss_floor.networks must be a list of prefixes, such as [192.0.2.7/32]",
		"mss_floor.ipv4 must be a number from 1 to 65535",
		"mss_clamp.to_path must be true or false",
		"mss_clamp.limits.vpn must be a section with keys",
		"forged_addresses.kinds must be a list of numbers from 2 to 255",
		"mptcp must be a section with keys",
	] {
		expected in problems
	}
}
