# Clear the bits of an Aggregated Option that a network's list does not name.
# Plain options are left to allow_list.rego.
# Settings: aggregated_bits in data.yaml.
package aggfw.option

import data.lib.networks

# The SYN is enough: aggfw itself clears a bit that answers no offer.
strip contains $"the bit is not allowed for {name}" if {
	input.option.form == "bit"
	input.phase == "syn"
	some name, list in data.aggregated_bits
	not _bit_listed(list, input.option.name)
	networks.cover(list)
}

_bit_listed(list, name) if name in list.allow
