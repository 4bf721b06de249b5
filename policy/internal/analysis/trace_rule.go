package analysis

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
)

// A definitionResult is what tracing a definition tells the rules that use it.
type definitionResult struct {
	// key is a member or key of the rule's collection, and value the rule's or
	// that key's value.
	key, value value
	// oneValue says that all solutions of the body give the same value.
	oneValue bool
	mayFail  bool
	done     bool
}

// define traces a definition, unless that has been done.
func (tr *tracer) define(r *ast.Rule) *Definition {
	key := definitionKey{r, tr.mocked}
	if d := tr.definitions[key]; d != nil {
		if !d.done {
			tr.abandon() // recursion, which OPA refuses
		}
		return d
	}
	siblings := tr.tree.place(r).rules
	d := &Definition{Rule: r, ID: len(tr.definitions), Separable: !tr.mocked && separable(r, siblings), definitionResult: definitionResult{oneValue: true}}
	tr.definitions[key], tr.reached[key] = d, true
	defer func(outer frame) { tr.frame = outer }(tr.frame)
	tr.frame = frame{
		definition: d, rule: r, location: r.Location, mocked: tr.mocked,
		optional: r.Else != nil || slices.ContainsFunc(siblings, func(s *ast.Rule) bool { return s.Default }),
	}
	for branch := r; branch != nil; branch = branch.Else {
		tr.branch(d, branch, len(siblings))
	}
	d.Body = d.Steps[:len(r.Body)]
	for _, s := range d.Steps {
		d.uses, d.mayFail = append(d.uses, s.Rules...), d.mayFail || s.MayFail
	}
	d.done, tr.finished = true, append(tr.finished, d)
	return d
}

// branch adds the steps of one body and its head to a definition.
func (tr *tracer) branch(d *Definition, branch *ast.Rule, siblings int) {
	vars, head := scope{}, new(Step)
	tr.step = head
	for _, arg := range branch.Head.Args {
		tr.bind(arg, anything, vars)
	}
	tr.noteBody(branch, vars, siblings)
	for i, expr := range branch.Body {
		before, s := vars.clone(), &Step{Expr: expr}
		tr.step, d.Steps = s, append(d.Steps, s)
		tr.expr(branch.Body, i, vars, true)
		for name, v := range vars {
			if _, old := before[name]; !old {
				s.Binds = append(s.Binds, name)
				s.NeedsCaller = s.NeedsCaller || givenByCaller(d.Rule, name) && slices.ContainsFunc(v.constants, hasEquivalentKey) && usedAsKey(expr, name)
			}
		}
	}
	tr.step, d.Steps = head, append(d.Steps, head)
	tr.head(d, branch, vars)
}

// manyDefinitions is how many a rule must have for an index of them to be worth its cost.
const manyDefinitions = 8

func (tr *tracer) noteBody(branch *ast.Rule, vars scope, siblings int) {
	if branch == tr.rule && siblings >= manyDefinitions {
		tr.bodies = append(tr.bodies, restartPoint{branch, branch.Body, vars.clone()})
	}
}

// separable reports whether leaving out a definition that cannot fire changes
// nothing. OPA stops at a complete rule's first result only if all definitions
// have the same constant value, so one with another value matters just by being there.
func separable(r *ast.Rule, siblings []*ast.Rule) bool {
	if r.Head.RuleKind() == ast.MultiValue {
		return true
	}
	return len(r.Head.Args) == 0 && !slices.ContainsFunc(siblings, func(s *ast.Rule) bool {
		return !s.Default && (s.Else != nil || !s.Head.Ref().IsGround() || s.Head.Value == nil ||
			!s.Head.Value.IsGround() || !s.Head.Value.Equal(r.Head.Value))
	})
}

func usedAsKey(expr *ast.Expr, name ast.Var) (found bool) {
	ast.WalkRefs(expr, func(ref ast.Ref) bool {
		found = found || slices.ContainsFunc(ref[1:], func(t *ast.Term) bool { return name.Equal(t.Value) })
		return found
	})
	return found
}

func (tr *tracer) head(d *Definition, branch *ast.Rule, vars scope) {
	tr.location = branch.Location
	for _, t := range suffix(branch) {
		d.key = d.key.or(tr.term(t, vars))
	}
	if branch.Head.RuleKind() == ast.MultiValue {
		d.key = d.key.or(tr.term(branch.Head.Key, vars))
	} else {
		v := tr.term(branch.Head.Value, vars)
		d.value, d.oneValue = d.value.or(v), d.oneValue && v.single()
	}
	// Keys and members are compared with each other.
	tr.read(d.key)
}

// givenByCaller reports whether a variable is in a rule's key or member, as k is in
// "h[k] := ...". The lookup h[80] then binds it before the body runs.
func givenByCaller(r *ast.Rule, name ast.Var) bool {
	has := func(t *ast.Term) bool { return t != nil && t.Vars().Contains(name) }
	return has(r.Head.Key) || slices.ContainsFunc(suffix(r), has)
}

// rulesAt returns the value of the rules at one place, or false if they have
// a shape that is not followed.
func (tr *tracer) rulesAt(n *node) (value, bool) {
	first := n.rules[0]
	depth, kind := len(suffix(first)), first.Head.RuleKind()
	if len(n.children) > 0 || len(first.Head.Args) > 0 || depth > 1 || depth == 1 && kind == ast.MultiValue ||
		slices.ContainsFunc(n.rules, func(r *ast.Rule) bool { return len(suffix(r)) != depth || r.Head.RuleKind() != kind }) {
		return value{}, false
	}
	var entries []entry
	var results []result
	for _, r := range n.rules {
		d := tr.define(r)
		tr.useRule(d)
		results = append(results, result{d.value, d.oneValue, r.Default})
		if kind == ast.MultiValue {
			entries = append(entries, entry{d.key, d.key})
		} else if depth == 1 {
			tr.mayConflict(d.value)
			entries = append(entries, entry{d.key, d.value})
		}
	}
	if entries != nil {
		return built(collection{entries: entries}), true
	}
	return tr.joinResults(results), true
}

// A result is what one definition of a complete rule or a function gives.
type result struct {
	value              value
	oneValue, fallback bool
}

// joinResults joins results that OPA requires to be equal.
func (tr *tracer) joinResults(results []result) value {
	var all, competing value
	count, oneValue := 0, true
	for _, r := range results {
		all.add(r.value)
		if !r.fallback {
			competing.add(r.value)
			count, oneValue = count+1, oneValue && r.oneValue
		}
	}
	if !oneValue || count > 1 && !competing.single() {
		tr.mayConflict(competing)
	}
	return all
}

// mayConflict notes that OPA compares the values, and fails if they differ.
func (tr *tracer) mayConflict(v value) {
	tr.step.MayFail = true
	tr.read(v)
}

// callFunction enters every definition of a function.
func (tr *tracer) callFunction(definitions []*ast.Rule, args []value) value {
	outer := tr.frame
	var results []result
	for _, r := range definitions {
		tr.reached[definitionKey{r, tr.mocked}] = true
		res := result{oneValue: true, fallback: r.Default}
		tr.rule, tr.optional = r, outer.optional || r.Else != nil
		for branch := r; branch != nil; branch = branch.Else {
			vars := scope{}
			tr.location = branch.Location
			for i, arg := range branch.Head.Args {
				tr.bind(arg, args[i], vars)
			}
			tr.noteBody(branch, vars, len(definitions))
			tr.body(branch.Body, vars, true)
			v := tr.term(branch.Head.Value, vars)
			res.value, res.oneValue = res.value.or(v), res.oneValue && v.single()
		}
		results = append(results, res)
	}
	tr.frame = outer
	return tr.joinResults(results)
}
