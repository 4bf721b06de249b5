# Log what is unusual in a handshake, and change nothing. Start with this, to
# learn what the other policies would touch. It has no settings.
package aggfw.option

log contains "unusual option" if {
	input.phase != "ack"
	not input.option.name in {"mss", "window_scale", "sack_permitted", "timestamps"}
}

log contains "option in an experimental form" if {
	input.phase != "ack"
	input.option.form != "plain"
}
