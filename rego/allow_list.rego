# Strip every option that a network's list does not name, in whatever form.
# Settings: allow_list in data.yaml.
package aggfw.option

import data.lib.networks

strip contains $"not on the allow-list of {name}" if some name in _lists_against

# A segment with TCP-AO cannot be edited, so anyone could add that option to get
# another one past the list.
reject contains $"not on the allow-list of {name}, and TCP-AO forbids stripping it" if {
	"tcp_ao" in input.options
	some name in _lists_against
	not "tcp_ao" in data.allow_list[name].allow
}

_lists_against contains name if {
	some name, list in data.allow_list
	not _listed(list, input.option)
	networks.cover(list)
}

# Without its MSS a connection crawls, and without its signature it never starts.
_listed(_, option) if option.name in {"mss", "md5", "tcp_ao"}

_listed(list, option) if option.name in list.allow

_listed(list, option) if option.kind in list.allow_kinds

_listed(list, option) if {
	option.name == "sack"
	"sack_permitted" in list.allow
}
