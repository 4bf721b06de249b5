package policy

import "testing"

func TestARuleThatAlsoReadsAHeaderOrTheSourceIsKnownToReadThePath(t *testing.T) {
	for _, condition := range []string{`net.cidr_contains("192.0.2.0/24", input.source.ip)`, `input.ip.ttl > 64`, `input.tcp.window == 1`} {
		p, err := option(`rewrite contains {"value": input.path_mss} if { input.option.name == "mss"; ` + condition + ` }`).load(t)
		if err != nil {
			t.Fatal(err)
		}
		if !p.ReadsPathMSS() {
			t.Errorf("with %s, the route would not be looked up", condition)
		}
	}
}

func TestAPolicyKnowsWhetherItReadsABridgePort(t *testing.T) {
	for name, c := range map[string]struct {
		policy files
		want   bool
	}{
		"the server's":      {stripIf(`input.server.bridge_port == "wan"`), true},
		"the destination's": {stripIf(`input.destination.bridge_port != "wan"`), true},
		"a whole endpoint":  {segment(`log contains json.marshal(input.client)`), true},
		"all of input":      {segment(`log contains json.marshal(input)`), true},
		"the interface":     {stripIf(`input.server.iface == "br0"`), false},
	} {
		if got := c.policy.mustLoad(t).ReadsBridgePort(); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
