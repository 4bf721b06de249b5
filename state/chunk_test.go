package state

import (
	"reflect"
	"testing"
)

// The garbage collector would not see a pointer in a permanent chunk.
func TestAFlowHoldsNoPointer(t *testing.T) {
	var visit func(path string, of reflect.Type)
	visit = func(path string, of reflect.Type) {
		switch kind := of.Kind(); {
		case kind == reflect.Struct:
			for field := range of.Fields() {
				visit(path+"."+field.Name, field.Type)
			}
		case kind == reflect.Array:
			visit(path, of.Elem())
		case kind > reflect.Complex128:
			t.Errorf("%s is a %s", path, kind)
		}
	}
	visit("Flow", reflect.TypeFor[Flow]())
}

func TestAPermanentTableGrowsOutsideTheHeap(t *testing.T) {
	const chunks = 20
	big := limits
	big.Handshakes, big.Permanent = (chunks+1)*chunkLen, true
	table := NewTable(big, ignore)
	table.Advance(start, 0)
	port := 0
	// The average is rounded down, and the list of chunks grows seldom.
	if allocs := testing.AllocsPerRun(chunks, func() {
		for range chunkLen {
			port++
			k, crossing := NewKey(client(port), server), Flow{}
			table.SYN(&k, 100, &crossing)
		}
	}); allocs != 0 {
		t.Errorf("%v allocations for each chunk", allocs)
	}
	for ; port > 0; port-- {
		if table.SYNACK(key(port), 101) == nil {
			t.Fatalf("the flow of port %d is lost", port)
		}
	}
}
