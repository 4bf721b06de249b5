package witness

import (
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/classes"
	"aggfw/policy/internal/field"
)

const (
	// fewValued fields have so few values that all of them can be tried.
	fewValued field.Set = 1<<field.Phase | 1<<field.From | 1<<field.IPVersion | 1<<field.TTL | 1<<field.DontFragment | 1<<field.Flags |
		1<<field.Name | 1<<field.Form | 1<<field.Subtype | 1<<field.Kind | 1<<field.Group | 1<<field.Bit
	textFields field.Set = field.Addresses | field.Ifaces | field.BridgePorts | 1<<field.Layout | 1<<field.Data

	// maxElements bounds the words whose every combination is tried in a list.
	maxElements = 9
)

// fewValuesDecide reports whether the candidates from the function values cover every
// outcome of a use.
func fewValuesDecide(u analysis.Use) bool {
	switch u.Kind {
	case analysis.Mocked:
		return false
	case analysis.Read:
		return u.Fields&^fewValued == 0
	case analysis.Tested:
		fields := fewValued | field.Numbers
		if u.How != analysis.Ordered {
			fields |= textFields | field.Lists
		}
		if u.Fields.Has(field.Data) && len(stringsOf(u.Constants)) < len(u.Constants) {
			return false // as a key, "01" also finds the element 1 of an array
		}
		return u.Fields&^fields == 0
	default:
		return true
	}
}

// sameFieldOfEachEnd returns the fields that must be tried with the same values as f,
// because the source and the destination are also the client and the server.
func sameFieldOfEachEnd(f field.Field) field.Set {
	for _, set := range []field.Set{field.Addresses, field.Ports, field.Ifaces, field.BridgePorts} {
		if set.Has(f) {
			return set
		}
	}
	return 1 << f
}

// values returns a value of a field for each way in which the uses can turn out,
// the likeliest to pass first, or none if there would be too many. A nil value
// stands for a field that is not there.
func values(f field.Field, all []analysis.Use) (found []*ast.Term) {
	var uses []analysis.Use
	var constants []*ast.Term
	for _, u := range all {
		if u.Fields&sameFieldOfEachEnd(f) != 0 && u.Kind != analysis.Named {
			uses, constants = append(uses, u), append(constants, u.Constants...)
		}
	}
	switch mentioned := stringsOf(constants); {
	case field.Lists.Has(f):
		return lists(f, uses)
	case field.Numbers.Has(f):
		found = numbers(f, uses)
	case field.Addresses.Has(f):
		found = terms(addresses(uses, mentioned))
	case f == field.DontFragment:
		found = []*ast.Term{ast.InternedTerm(true), ast.InternedTerm(false)}
	case f.Words() != nil:
		found = terms(slices.Concat(onlyKnown(mentioned, f.Words()), f.Words()))
	default:
		found = terms(append(mentioned, "", strings.Repeat("ff", 256)))
	}
	if field.Optional.Has(f) {
		found = append(found, nil)
	}
	return found
}

func numbers(f field.Field, uses []analysis.Use) []*ast.Term {
	var near []float64
	for _, u := range uses {
		for _, n := range u.Numbers() {
			// The second one up is for an ExID whose neighbour is registered.
			near = append(near, math.Floor(n), math.Floor(n)+1, math.Floor(n)-1, math.Floor(n)+2)
		}
	}
	lowest, highest := f.Range()
	near = append(near, float64(lowest), float64(highest))
	for n := lowest; fewValued.Has(f) && n < highest; n++ {
		near = append(near, float64(n))
	}
	if f == field.ExID {
		for id := range registry().byExID {
			near = append(near, float64(id))
		}
	}
	var found []*ast.Term
	for _, n := range distinct(near) {
		if f.InRange(n) {
			found = append(found, ast.UIntNumberTerm(uint64(n)))
		}
	}
	return found
}

// addresses returns the start of every run of addresses that lie in the same prefixes.
func addresses(uses []analysis.Use, mentioned []string) (found []string) {
	var starts, after []netip.Addr
	for _, u := range uses {
		for _, p := range u.Prefixes {
			starts, after = append(starts, p.Addr()), append(after, classes.After(p))
		}
	}
	// An IPv6 packet can have an IPv4-mapped address, but only a rule that names one means that.
	mapped := slices.ContainsFunc(mentioned, func(s string) bool { return strings.Contains(strings.ToLower(s), "ffff:") })
	for _, addr := range slices.Concat(starts, after, []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}) {
		if addr.IsValid() {
			found = append(found, addr.String())
		}
		if mapped && addr.Is4() {
			found = append(found, netip.AddrFrom16(addr.As16()).String())
		}
	}
	return found
}

// lists returns every combination of the words that are looked for, and the arrays
// that the list is compared with.
func lists(f field.Field, uses []analysis.Use) (found []*ast.Term) {
	words := f.Words()
	var searchedFor, inArrays []string
	var arrays [][]string
	for _, u := range uses {
		switch {
		case u.How == analysis.Has:
			searchedFor = append(searchedFor, onlyKnown(stringsOf(u.Constants), words)...)
		case f == field.Flags:
			searchedFor = append(searchedFor, words...)
		default:
			for _, t := range u.Constants {
				if array, isArray := t.Value.(*ast.Array); isArray {
					var elements []*ast.Term
					array.Foreach(func(e *ast.Term) { elements = append(elements, e) })
					arrays = append(arrays, onlyKnown(stringsOf(elements), words))
					inArrays = append(inArrays, arrays[len(arrays)-1]...)
				}
			}
		}
	}
	if f == field.Flags { // the phase depends on them
		searchedFor = append(searchedFor, tcpopt.PhaseSYN.String(), tcpopt.PhaseACK.String())
	}
	if len(arrays) > 0 { // one more word makes a list that is none of them
		unnamed := slices.IndexFunc(words, func(w string) bool { return !slices.Contains(searchedFor, w) && !slices.Contains(inArrays, w) })
		if unnamed < 0 {
			return nil
		}
		searchedFor = append(searchedFor, words[unnamed])
	}
	if searchedFor = distinct(searchedFor); len(searchedFor) > maxElements {
		return nil
	}
	for combination := range 1 << len(searchedFor) {
		var list []string
		for i, word := range searchedFor {
			if combination&(1<<i) != 0 {
				list = append(list, word)
			}
		}
		arrays = append(arrays, list)
	}
	for _, list := range arrays {
		found = append(found, ast.ArrayTerm(terms(slices.Sorted(slices.Values(list)))...))
	}
	return found
}

func stringsOf(constants []*ast.Term) (found []string) {
	for _, t := range constants {
		if s, ok := t.Value.(ast.String); ok {
			found = append(found, string(s))
		}
	}
	return found
}

func onlyKnown(words, known []string) []string {
	return slices.DeleteFunc(words, func(w string) bool { return !slices.Contains(known, w) })
}

func terms(words []string) (found []*ast.Term) {
	for _, word := range distinct(words) {
		found = append(found, ast.StringTerm(word))
	}
	return found
}

// distinct leaves out repeats, and keeps the order.
func distinct[T comparable](all []T) (found []T) {
	seen := make(map[T]bool, len(all))
	for _, x := range all {
		if !seen[x] {
			seen[x], found = true, append(found, x)
		}
	}
	return found
}
