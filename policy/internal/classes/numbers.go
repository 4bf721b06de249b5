package classes

import (
	"math"
	"slices"
)

// Numbers gives two whole numbers the same class when they compare alike with
// each of some constants.
type Numbers struct {
	starts []uint32
}

// NewNumbers returns the classes for some constants.
func NewNumbers(constants []float64) *Numbers {
	starts := []uint32{0}
	for _, c := range constants {
		for _, start := range []float64{math.Floor(c), math.Floor(c) + 1} {
			if start >= 0 && start <= math.MaxUint32 {
				starts = append(starts, uint32(start))
			}
		}
	}
	slices.Sort(starts)
	return &Numbers{slices.Clone(slices.Compact(starts))}
}

// Class returns a number's class.
func (n *Numbers) Class(x uint32) uint32 { return uint32(run(n.starts, x)) }

// run returns the index of the last start that is at most x. The first start
// is 0. It takes no branch on x, which a flood from random addresses would
// mispredict at every step.
func run(starts []uint32, x uint32) int {
	i := 0
	for n := len(starts); n > 1; n -= n / 2 {
		below := (int64(x) - int64(starts[i+n/2])) >> 63
		i += n / 2 &^ int(below)
	}
	return i
}
