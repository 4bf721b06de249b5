package check

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
)

// checkMember checks what a rule adds to its set.
func (c *Checker) checkMember(r *ast.Rule, m analysis.Member) {
	name := rules.NameOf(r)
	var err error
	if name == rules.Rewrite {
		err = shapeError(m, checkEdit, checkEditLiteral, 0, errors.New(rules.EditShape))
	} else {
		err = shapeError(m, checkReason, nil, stringFields, errors.New("a reason must be a string"))
	}
	if err != nil {
		c.fail(r.Location, "%s: %v", name, err)
	}
}

var stringFields = field.Input.Leaves() &^ field.Numbers &^ field.Lists &^ (1 << field.DontFragment)

// shapeError returns an error if nothing that m may be has the right shape. The
// rule's body may well filter out the wrong ones.
func shapeError(m analysis.Member, constant func(ast.Value) error, object func(map[string]analysis.Member) error, fields field.Set, wrong error) error {
	if m.Unknown || m.Fields&fields != 0 || m.Collection && object != nil {
		return nil
	}
	var err error
	if m.Fields != 0 || m.Collection || len(m.Objects) > 0 {
		err = wrong
	}
	for _, t := range m.Constants {
		if err = constant(t.Value); err == nil {
			return nil
		}
	}
	for i := 0; object != nil && i < len(m.Objects); i++ {
		if err = object(m.Objects[i]); err == nil {
			return nil
		}
	}
	return err
}

func checkReason(v ast.Value) error { _, err := rules.Reason(v); return err }

func checkEdit(v ast.Value) error { _, err := rules.DecodeEdit(v); return err }

func checkEditLiteral(object map[string]analysis.Member) error {
	var keys []*ast.Term
	for _, key := range slices.Sorted(maps.Keys(object)) {
		keys = append(keys, ast.StringTerm(key))
	}
	if err := rules.CheckEditKeys(keys); err != nil {
		return err
	}
	for _, key := range keys {
		name, fields, kind := string(key.Value.(ast.String)), stringFields, "string"
		if name == "value" {
			fields, kind = field.Numbers, "number"
		}
		set := func(v ast.Value) error { return new(rules.Edit).Set(key.Value, v) }
		if err := shapeError(object[name], set, nil, fields, fmt.Errorf("%q must be a %s", name, kind)); err != nil {
			return err
		}
	}
	return nil
}
