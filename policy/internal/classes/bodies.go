package classes

import "encoding/hex"

// Bodies gives a class of its own to each option body that some constants spell
// in hex, and class 0 to all others.
type Bodies map[string]uint64

// Add gives a constant its class.
func (b Bodies) Add(constant string) {
	if body, err := hex.DecodeString(constant); err == nil && b[string(body)] == 0 {
		b[string(body)] = uint64(len(b) + 1)
	}
}

// Class returns a body's class.
func (b Bodies) Class(body []byte) uint64 { return b[string(body)] }
