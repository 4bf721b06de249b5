package schemes

import (
	"slices"

	"aggfw/internal/wire/tcpopt"
)

// DefaultCodes returns every scheme's default code points.
func DefaultCodes() (codes tcpopt.Codes) {
	for _, row := range Table {
		row.SetDefaults(&codes)
	}
	return codes
}

// DefaultCatalog returns the catalog of DefaultCodes.
func DefaultCatalog() *tcpopt.Catalog {
	c, err := NewCatalog(DefaultCodes())
	if err != nil {
		panic("the default code points clash: " + err.Error())
	}
	return c
}

// NewCatalog returns the catalog that names the schemes' options by these code
// points. It fails if one has two meanings.
func NewCatalog(codes tcpopt.Codes) (*tcpopt.Catalog, error) {
	return tcpopt.CatalogOf(codes, assignments(&codes))
}

// Kinds returns the kinds that the schemes use, with repeats.
func Kinds(codes *tcpopt.Codes) (kinds []uint8) {
	for _, a := range assignments(codes) {
		kinds = append(kinds, a.Point.Kind)
	}
	return kinds
}

// Owns reports whether a name is that of some scheme's option or anomaly.
func Owns(name string) bool {
	if a, ok := tcpopt.AnomalyNamed(name); ok {
		return Responses(a) != nil
	}
	return slices.ContainsFunc(assignments(new(DefaultCodes())), func(a tcpopt.Assignment) bool { return a.Feature.String() == name })
}

func assignments(codes *tcpopt.Codes) (all []tcpopt.Assignment) {
	for _, row := range Table {
		all = append(all, row.CodePoints(codes)...)
	}
	return all
}
