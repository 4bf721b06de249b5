# Which connections a setting applies to. Addresses are tested only here, and
# only with net.cidr_contains, so that all hosts of a network share their
# cached decisions.
package lib.networks

# An end of the connection is in settings.networks, and none in settings.except.
cover(settings) if {
	has_end(settings.networks)
	not excepted(settings)
}

excepted(settings) if has_end(settings.except)

has_end(prefixes) if have(prefixes, input.client.ip)

has_end(prefixes) if have(prefixes, input.server.ip)

have(prefixes, address) if {
	some prefix in prefixes
	net.cidr_contains(prefix, address)
}
