package policy

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"pgregory.net/rapid"

	"aggfw/aggopt"
	"aggfw/internal/testbed/testenv"
	tcp "aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// The generated policies are sentences of this grammar. <NAME> stands for one of
// NAME's alternatives, and $a and $b each for a variable that is new in it.
var grammar = map[string][]string{
	"SIDE":   {"client", "server"},
	"END":    {"input.<SIDE>", "input.<SIDE>", "input.source", "input.destination", "lib.end", `input[lib.side]`, "lib.same(input).<SIDE>", `object.get(input, "<SIDE>", {})`},
	"IP":     {"input.client.ip", "input.client.ip", "<END>.ip", "lib.same(<END>.ip)", `object.get(input, ["<SIDE>", "ip"], "10.0.0.1")`},
	"PORT":   {"input.server.port", "<END>.port", "input.payload_length", "input.tcp.window", "input.ip.ttl", "lib.port_or_zero", "<OPTION_NUMBER>"},
	"NUMBER": {"<PORT>", "input.path_mss", "input.ip_version", "count(input.options)"},
	"LIST":   {"input.options", "input.negotiation.offered", "input.negotiation.agreed"},
	"N":      {"0", "7", "79", "80", "80.5", "443", "1024", "1400", "data.limit"},
	"OP":     {"==", "!=", "<", "<=", ">", ">="},
	"PREFIX": {`"10.0.0.0/8"`, `"10.1.0.0/16"`, `"10.1.2.3/32"`, `"0.0.0.0/0"`, `"2001:db8::/32"`, `"::/0"`, `"::ffff:10.1.0.0/112"`, "data.prefixes[1]"},
	"HOST":   {`"10.1.2.3"`, `"10.2.0.1"`, `"2001:db8::1"`, `"::ffff:10.1.2.3"`},
	"NETS":   {"data.prefixes", "data.networks.a.prefixes", "lib.prefix_set", "lib.derived", "data.none", "[<PREFIX>, <PREFIX>]", "{<PREFIX>, <PREFIX>}"},
	"NAME":   {`"mss"`, `"mptcp"`, `"timestamps"`, `"unknown"`},
	"PHASE":  {`"syn"`, `"synack"`, `"ack"`},
	"LAYOUT": {`""`, `"mss"`, `"mss,nop,window_scale"`, `"mss,eol"`},
	"DF":     {"input.ip.dont_fragment", "lib.same(input.ip.dont_fragment)", `object.get(input.ip, "dont_fragment", true)`, "lib.df"},
	"KEY":    {"80", "80", `"80"`, "1", "1", `"1"`, `"01"`, "<PORT>"},

	"TEST": {
		"<NUMBER> <OP> <N>", "<N> <OP> <PORT>", "<PORT> <OP> <PORT>", "<PORT> in data.ports", "<PORT> in {80, 443}",
		"data.by_port[<PORT>] == true", "data.limits[80] == 443", "data.limit == <N>", "lib.port_set[<PORT>]", "lib.low(<PORT>)", "lib.is_web(<PORT>)", "lib.band(<PORT>) == 1",
		"net.cidr_contains(<PREFIX>, <IP>)", "net.cidr_contains(<PREFIX>, <IP>)", "lib.in_any(<NETS>, <IP>)",
		"count(net.cidr_contains_matches(<NETS>, <IP>)) <OP> 1", "<IP> == <HOST>", "<IP> in {<HOST>, <HOST>}",
		"data.by_host[<IP>] == 1", `lib.network_of(<IP>) == "a"`, `"b" in lib.networks`, "lib.guest", "lib.chosen == 2",
		"input.phase == <PHASE>", `input.from == "<SIDE>"`, `<END>.iface == "lan"`, "<NAME> in <LIST>", "count(<LIST>) <OP> 2", `"unoffered" in input.anomalies`,
		"input.tcp.layout <OP> <LAYOUT>", "input.tcp.layout in {<LAYOUT>, <LAYOUT>}", "data.by_layout[input.tcp.layout] == 1", `contains(input.tcp.layout, "nop")`,
		"<DF>", "<DF> == false", `"ece" in input.tcp.flags`, `input.tcp.flags == ["syn"]`, `<END>.bridge_port == "p1"`, "input.tcp.window", "input.ip",
		"<OPTION_TEST>", "<OPTION_TEST>", "<OPTION_TEST>", "<OPTION_TEST>",
	},
	"CONDITION": {
		"<TEST>", "<TEST>", "<TEST>", "<TEST>", "<TEST>", "not <TEST>", "not <TEST>", "<SEARCH>", "<SEARCH>", "<HELPER>", "not <HELPER>",
		"$a := input; $b := $a.<SIDE>; $b.port <OP> <N>",
		"[$a, $b] := [<PORT>, <IP>]; $a <OP> <N>; net.cidr_contains(<PREFIX>, $b)",
		`{"ip": $a, "port": $b, "iface": _, "bridge_port": _} := input.<SIDE>; $b > <N>; $a != <HOST>`,
		"some $a in [input.client, input.server]; $a.port == <N>",
		`some $a in ["client", "server"]; net.cidr_contains(<PREFIX>, input[$a].ip)`,
		"$a := <PORT> <OP> <N>; $b := net.cidr_contains(<PREFIX>, <IP>); $a == $b",
		"every $a in <NETS> { not net.cidr_contains($a, <IP>) }",
		"every $a in <LIST> { $a != <NAME>; <CONDITION> }",
		"every $a in [<PORT>, <PORT>] { $a <OP> <N> }",
		"count([1 | <CONDITION>]) <OP> 1", "count([1 | <SEARCH>]) > 1", "{<PORT> | <CONDITION>} == set()", "count({<PORT>, <PORT>}) == 1",
		"<TEST> with input.<SIDE>.port as <PORT>", "<HELPER> with input.client as input.server", "<TEST> with data.limit as <PORT>",
		`lib.guest with data.prefixes as ["10.2.0.0/16"]`, "<TEST> with net.cidr_contains as lib.odd", "<TEST> with lib.low as lib.is_web",
		`startswith(<IP>, "10.1")`, "<IP> < <HOST>", "<IP> == <IP>", "<PORT> % 2 == 0", "100 / (<NUMBER> - 80) > 0",
		`walk(input.<SIDE>, [_, 80])`, `contains(json.marshal(input), "443")`, "time.now_ns() > <PORT>",
		"count({$a.port | some $a in [input.client, input.server]}) == 1", "count({$a.ip | some $a in [input.client, input.server]}) == 1",
		"count({1: $a.port | some $a in [input.client, input.server]}) == 1", "lib.one_port > 0", "lib.one_of(input.client.port, input.server.port)",
		"lib.clash == 1", "lib.table[<N>] == 80", "count(data.lib.by_side) > 1",
		"<KEYED>", "<KEYED>", "not <KEYED>",
	},
	// The caller gives a key that the rule would otherwise take from data.
	"KEYED": {
		"<PORT> <OP> lib.limit_of[<KEY>]", "net.cidr_contains(lib.net_of[<KEY>], <IP>)", "net.cidr_contains(lib.nth[<KEY>], <IP>)",
		"<PORT> <OP> lib.table[lib.echo[<KEY>]]", "<PORT> <OP> lib.relayed[<KEY>]", "lib.offer[<KEY>] == <NAME>", "lib.small[<KEY>]", "lib.near[<KEY>]",
	},
	"SEARCH": {
		"some $a in <NETS>; net.cidr_contains($a, <IP>)",
		"net.cidr_contains(data.prefixes[_], <IP>)",
		"some $a in data.networks; some $b in $a.prefixes; net.cidr_contains($b, <IP>); <PORT> > $a.port",
		"some $a in data.networks; <TEST>; lib.in_any($a.prefixes, <IP>); $a.port == 80",
		"lib.in_any(<NETS>, <IP>); not lib.in_any(<NETS>, <IP>)", "some $a in [<NETS>, <NETS>]; <TEST>; net.cidr_contains($a[_], <IP>)",
		"some $a, _ in data.networks; some $b, _ in data.networks[$a].prefixes; net.cidr_contains(data.networks.b.prefixes[$b], <IP>)",
		"some $a in data.sites; 1 / ($a.port - <N>) != 7; net.cidr_contains($a.prefix, <IP>)",
		"some $a in data.sites; net.cidr_contains($a.prefix, <IP>); <PORT> <OP> $a.port",
		"some $a in data.sites; lib.holds($a); $a.port == 80", "some $a in data.sites; lib.holds_or_web($a)",
		"some $a, $b in data.by_prefix; net.cidr_contains($a, <IP>); $b == 1",
		"some $a in data.sites; lib.either($a.prefix); $a.port == 80",
		"some $a in data.broken; net.cidr_contains($a, <IP>)", "lib.in_any(data.broken, <IP>)",
	},
	"NEED": {"net.cidr_contains(<PREFIX>, <IP>)", "<TEST>; net.cidr_contains(<PREFIX>, <IP>)", "net.cidr_contains(<PREFIX>, <IP>); <TEST>", "<SEARCH>"},
	"BODY": {"<CONDITION>", "<CONDITION>", "<CONDITION>; <CONDITION>", "<OPTION_TEST>; <CONDITION>", "<CONDITION>; <CONDITION>; <OPTION_TEST>"},
	"VALUE": {
		"input.tcp", "input.ip", "[$a | some $a, _ in input]", "<NUMBER>", "<IP>", "<END>", "<END>.iface", "<LIST>", "lib.band(<PORT>)", "lib.networks", "<OPTION_VALUE>", "<OPTION_VALUE>",
		"[$a | some $a in data.prefixes; net.cidr_contains($a, <IP>)]", "[$a | some $a, $b in data.by_prefix; net.cidr_contains($a, <IP>)]",
		"net.cidr_contains_matches(<NETS>, <IP>)", "net.cidr_contains_matches(data.prefixes, [<IP>, <IP>])",
		"{$a: $b.port | some $a, $b in data.networks; lib.in_any($b.prefixes, <IP>)}", "object.get(data.by_host, <IP>, 0)",
	},
	"RULE": {
		`<ACTION> contains "r$a" if { <BODY> }`, `<ACTION> contains "r$a" if { <BODY> }`, `<ACTION> contains "r$a" if { <BODY> }`,
		`<ACTION> contains sprintf("%v", [<VALUE>]) if { <BODY> }`, `<ACTION> contains $"{<VALUE>}" if { <BODY> }`,
		`<ACTION> contains $a if { some $a, $b in data.networks; lib.in_any($b.prefixes, <IP>); <BODY> }`,
		`<ACTION> contains $a if { some $a in <NETS>; net.cidr_contains($a, <IP>) }`,
		// Enough definitions of one rule to have them indexed.
		strings.Repeat("log contains <NAME> if { <NEED> }\n", 8),
		strings.Repeat("many$a if { <NEED> }\n", 8) + `<ACTION> contains "r$a" if { <TEST>; not many$a }`,
		strings.Repeat("many$a(ip) := <NAME> if net.cidr_contains(<PREFIX>, ip)\n", 8) + `<ACTION> contains many$a(<IP>) if { many$a(<IP>) != <NAME> }`,
	},
	"HELPERS": {
		"h if { <BODY> }", "h if { <BODY> }\nh if { <BODY> }", "default h := false\nh if { <BODY> }",
		"h if { <TEST>; <SEARCH> }", `h if lib.network_of(<IP>) == "a"`, "h if lib.chosen == 1",
		"h := false if { <BODY> } else := true", "h := true if { <BODY> }\nh := false if { <BODY> }",
		"h if \"x\" in s\ns contains \"x\" if { <BODY> }\ns contains \"y\" if { <BODY> }",
		"h if o.k == 80\no[\"k\"] := <PORT> if { <BODY> }", "h if f(<PORT>)\nf(x) if { x > <N>; <BODY> }\nf(80) := true",
		"h if v > <N>\nv := <PORT> if { <BODY> }\nv := <PORT> if { <BODY> }",
	},
}

var (
	optionGrammar = map[string][]string{
		"ACTION":        {"strip", "log", "drop"},
		"OPTION_NUMBER": {"input.option.value", "input.option.kind", `object.get(input.option, "value", 80)`},
		"OPTION_VALUE":  {"input.option", "input.option.data", "input.option.exid", "input.option.name", "object.keys(input.option)"},
		"OPTION_TEST": {
			"input.option.name == <NAME>", "input.option.name != <NAME>", "input.option.name in data.networks.a.allow", `input.option.form == "bit"`,
			"input.option.value", "input.option.data", "input.option.exid", "input.option.kind == 76", `input.option.data == "01"`,
			`input.option.data in {"", "0101"}`, `input.option.data > "01"`, "data.ports[input.option.data] == 80", `startswith(input.option.data, "0101")`,
			"input.option.group == 1", "input.option.bit == 4", "input.option.value <OP> <N>", "76 in input.option",
			"input.option.subtype", `input.option.subtype == "mp_join"`, `input.option.subtype != "mp_capable"`,
		},
	}
	segmentGrammar = map[string][]string{
		"ACTION": {"watch", "log", "reject"}, "OPTION_NUMBER": {"input.client.port"}, "OPTION_VALUE": {"input"},
		"OPTION_TEST": {"input.phase == <PHASE>", `input.from != "<SIDE>"`},
	}
)

// library has the helpers that sentences use. Only those in use are loaded.
var library = map[string]string{
	"same":         "same(x) := x",
	"df":           "df := input.ip.dont_fragment",
	"side":         `side := "server" if input.phase == "syn"` + "\n" + `side := "client" if input.phase != "syn"`,
	"end":          `end := input.client if { input.from == "client" } else := input.server`,
	"port_or_zero": "default port_or_zero := 0\nport_or_zero := input.server.port if input.ip_version == 4",
	"prefix_set":   `prefix_set := {"10.1.0.0/16", "10.2.0.0/16", "2001:db8::/48"}`,
	"derived":      "derived contains p if { some n in data.networks; some p in n.prefixes }",
	"port_set":     "port_set contains p if some p in data.ports",
	"low":          "low(p) if p < 1024",
	"is_web":       "is_web(80) := true\nis_web(443) := true",
	"band":         "band(p) := 0 if { p < 80 } else := 1 if { p <= 443 } else := 2",
	"in_any":       "in_any(list, ip) if { some p in list; net.cidr_contains(p, ip) }",
	"network_of":   "network_of(ip) := name if { some name, n in data.networks; some p in n.prefixes; net.cidr_contains(p, ip) }",
	"networks":     "networks contains name if { some name, n in data.networks; net.cidr_contains(n.prefixes[_], input.client.ip) }",
	"guest":        "guest if { some p in data.prefixes; net.cidr_contains(p, input.client.ip) }",
	"chosen":       "default chosen := 0\nchosen := n if { some p, n in data.by_prefix; net.cidr_contains(p, input.server.ip) }",
	"holds":        "holds(site) if net.cidr_contains(site.prefix, input.client.ip)",
	"holds_or_web": "holds_or_web(site) if { net.cidr_contains(site.prefix, input.client.ip) } else if input.server.port == 80",
	"either":       "either(p) if net.cidr_contains(p, input.client.ip)\neither(p) if net.cidr_contains(p, input.server.ip)",
	"odd":          `odd(_, ip) if endswith(ip, "3")`,
	"one_port":     "one_port := input.client.port\none_port := input.server.port",
	"one_of":       "one_of(a, _) := a\none_of(_, b) := b",
	"clash":        "clash := 1 if input.server.port > 79\nclash := 2 if input.client.port == 80",
	"table":        "table[p] := input.server.port if some p in data.ports",
	"by_side":      "by_side[s].big := true if { some s in [\"client\", \"server\"]; input[s].port > 80 }",
	"limit_of":     "limit_of[k] := n if n := data.limits[k]",
	"net_of":       "net_of[k] := p if some k, p in data.vlans",
	"nth":          "nth[i] := p if some i, p in data.prefixes",
	"echo":         "echo[k] := k if data.limits[k]",
	"relayed":      "relayed[i] := data.limits[i] if data.ports[i]",
	"offer":        "offer[k] := input.options[k] if data.limits[k]",
	"small":        "small contains k if { data.limits[k]; k < 1024; input.server.port > 80 }",
	"near":         "near contains k if { some k, p in data.vlans; net.cidr_contains(p, input.client.ip); is_number(k) }",
}

const generatedData = `{
	"by_layout": {"mss": 1, "mss,eol": 2, "unknown,malformed": 1},
	"limit": 80, "none": [], "ports": [0, 80, 1024], "by_port": {"80": true, "1024": true},
	"limits": {"1": 79, "01": 1024, "80": 443}, "vlans": {"1": "10.1.0.0/16", "80": "10.1.2.0/24"},
	"prefixes": ["10.1.0.0/16", "10.1.2.0/24", "192.0.2.0/24", "2001:db8::/64"], "broken": ["10.1.2.0/24", "oops", "10.2.0.0/16"],
	"by_host": {"10.1.2.3": 1, "10.1.2.4": 2, "2001:db8::1": 1}, "by_prefix": {"10.1.0.0/16": 1, "10.1.2.0/24": 2, "10.2.0.0/16": 2},
	"sites": [{"prefix": "10.2.0.0/16", "port": 80}, {"prefix": "10.1.2.0/24", "port": 443}, {"port": 7}, {"prefix": "2001:db8::/64", "port": 80}],
	"networks": {
		"a": {"prefixes": ["10.1.0.0/16", "2001:db8::/64"], "port": 80, "allow": ["mss", "unknown"]},
		"b": {"prefixes": ["10.1.2.0/24", "10.2.0.0/16"], "port": 443}
	}
}`

type generator struct {
	t         *rapid.T
	words     map[string][]string
	variables int
	// helper is what <HELPER> stands for.
	helper string
}

// pick is uniform. rapid's own generators favour the first few elements.
func pick[T any](t *rapid.T, from []T) T {
	n := 0
	for range 10 {
		n *= 2
		if rapid.Bool().Draw(t, "bit") {
			n++
		}
	}
	return from[n%len(from)]
}

var (
	symbol    = regexp.MustCompile(`<[A-Z_]+>`)
	inLibrary = regexp.MustCompile(`lib\.(\w+)`)
)

func (g *generator) expand(name string) string {
	if name == "HELPER" {
		return g.helper
	}
	text := pick(g.t, slices.Concat(grammar[name], g.words[name]))
	for _, v := range []string{"$a", "$b"} {
		g.variables++
		text = strings.ReplaceAll(text, v, fmt.Sprint("v", g.variables))
	}
	return symbol.ReplaceAllStringFunc(text, func(s string) string { return g.expand(s[1 : len(s)-1]) })
}

// generatePolicy returns the Rego files of a policy with one package.
func generatePolicy(t *rapid.T) files {
	g, text := generator{t: t, words: optionGrammar, helper: "h"}, inOption
	if pick(t, []bool{true, false, false, false}) {
		g.words, text = segmentGrammar, inSegment
	}
	text += "import data.lib\n"
	for range pick(t, []int{1, 1, 2, 3}) {
		text += g.expand("RULE") + "\n"
	}
	if regexp.MustCompile(`\bh\b`).MatchString(text) {
		g.helper = "lib.guest"
		text += g.expand("HELPERS") + "\n"
	}
	return files{"p.rego": text, "lib.rego": libraryFor(text)}
}

// libraryFor returns the helpers that some rules use.
func libraryFor(text string) string {
	lib := "package lib\n"
	for _, use := range inLibrary.FindAllStringSubmatch(text, -1) {
		if helper := library[use[1]]; !strings.Contains(lib, helper) {
			lib += helper + "\n"
		}
	}
	return lib
}

var (
	someAddresses = strings.Fields("10.1.2.3 10.1.2.4 10.1.2.255 10.1.3.0 10.0.255.255 10.1.0.0 10.2.0.1 10.2.0.3 11.0.0.0 " +
		"192.0.2.7 2001:db8::1 2001:db8::3 2001:db8:0:1:: 2001:db9:: ::ffff:10.1.2.3 ::ffff:10.2.0.1")
	someNumbers = []uint16{0, 7, 79, 80, 80, 81, 443, 444, 1023, 1024, 1025, 40000, 40001}
	someSets    = []tcpopt.Set{0, tcpopt.SetOf(tcpopt.MSS), tcpopt.SetOf(tcpopt.MPTCP), tcpopt.SetOf(tcpopt.MSS, tcpopt.Timestamps, tcpopt.Unknown)}
	someLayouts = []string{"", "020405b4", "02040050", "020405b401030307", "020405b400000000", "4c020301", "4e020301"}
	someOptions = []tcpopt.Option{
		plain("020405b4"), plain("02040578"), plain("02040050"), plain("02040000"), plain("020301"), plain("030307"),
		plain("080a0000000100000000"), plain("080a0000000200000000"), plain("1e040101"), plain("1e0301"), plain("1e0310"), plain("1e02"),
		plain("4c0301"), plain("4c02"), plain("4e0301"), plain("fe05123401"), plain("fe05123501"), plain("fe0301"),
		{Form: tcpopt.Bit, Feature: tcpopt.MPTCP, Bit: aggopt.Bit{Group: 1, Index: 4}},
		{Form: tcpopt.Bit, Feature: tcpopt.MSS, Bit: aggopt.Bit{Group: 2}},
		{Form: tcpopt.Bit, Bit: aggopt.Bit{Group: 1, Index: 5}}, {Form: tcpopt.Bit, Bit: aggopt.Bit{Group: 3, Index: 5}},
		{Form: tcpopt.Bit, Bit: aggopt.Bit{Group: 3, Index: 4}}, {Form: tcpopt.Inner, Feature: tcpopt.InnerSpace},
	}
)

// vary changes one field, since a wrong key shows in two inputs that differ
// only in what it leaves out.
func vary(t *rapid.T, in *Input) {
	end := pick(t, []*Endpoint{&in.Client, &in.Server})
	address := func() { end.IP = netip.MustParseAddr(pick(t, someAddresses)) }
	port := func() { end.Port = pick(t, someNumbers) }
	option := func() { in.Options = []tcpopt.Option{pick(t, someOptions), pick(t, someOptions)} }
	pick(t, []func(){
		address, address, address, address, address, port, port, port, port, option, option, option,
		func() { end.Iface = pick(t, []string{"lan", "wan", ""}) },
		func() { end.BridgePort = pick(t, []string{"p1", "p2", ""}) },
		func() { in.RawOptions = testenv.Hex(pick(t, someLayouts)) },
		func() { in.RawOptions = testenv.Hex(pick(t, someLayouts)) },
		func() { in.Window = pick(t, someNumbers) },
		func() { in.TTL = uint8(pick(t, someNumbers)) },
		func() { in.DontFragment = !in.DontFragment },
		func() {
			in.Flags, in.AE = pick(t, []tcp.Flags{tcp.SYN, tcp.SYN | tcp.ECE}), pick(t, []bool{false, false, true})
		},
		func() { in.From = in.From.Other() },
		func() { in.Phase = (in.Phase + 1) % (tcpopt.PhaseACK + 1) },
		func() { in.Client.Port, in.Client.IP = in.Server.Port, in.Server.IP },
		func() { in.From = in.From.Other() },
		func() { in.IPVersion = 10 - in.IPVersion },
		func() { *pick(t, []*int{&in.PayloadLength, &in.PathMSS}) = int(pick(t, someNumbers)) },
		func() { *pick(t, []*tcpopt.Set{&in.Present, &in.Offered, &in.Agreed}) = pick(t, someSets) },
		func() { in.Anomalies ^= 1<<tcpopt.Unoffered | 1<<tcpopt.NoSYNSeen },
	})()
}
