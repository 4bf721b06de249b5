package state

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// chunkLen makes a chunk a whole number of pages, or nearly.
const chunkLen = 256

// A chunk is the step by which a table grows.
type chunk [chunkLen]Flow

// newChunk returns an empty chunk. It can lie outside the heap because a Flow
// holds no pointer.
func newChunk(permanent bool) *chunk {
	if permanent {
		p, err := unix.MmapPtr(-1, 0, nil, unsafe.Sizeof(chunk{}), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_POPULATE)
		if err == nil {
			return (*chunk)(p)
		}
	}
	return new(chunk)
}
