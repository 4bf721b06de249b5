package inspect

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A legacyFamily has what differs between ip_tables.h and ip6_tables.h.
type legacyFamily struct {
	family        uint8
	domain, level int
	names         string // the file that lists the tables
	// targetOffset is the place of target_offset in an entry. next_offset follows.
	targetOffset int
}

var legacyFamilies = []legacyFamily{
	{unix.NFPROTO_IPV4, unix.AF_INET, unix.SOL_IP, "ip_tables_names", 88},
	{unix.NFPROTO_IPV6, unix.AF_INET6, unix.SOL_IPV6, "ip6_tables_names", 140},
}

const (
	getInfo    = 64 // IPT_SO_GET_INFO
	getEntries = 65 // IPT_SO_GET_ENTRIES
	nameLen    = 32
)

var builtinChains = [...]string{"PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"}

// tableInfo is struct ipt_getinfo.
type tableInfo struct {
	name                 [nameLen]byte
	validHooks           uint32
	hookEntry, underflow [len(builtinChains)]uint32
	entries, size        uint32
}

// LegacyRules returns the rules of legacy iptables. Only root may read the list of tables,
// and asking for a table by name would create it, so any other user gets no rules.
func LegacyRules() (rules []Rule, _ error) {
	for _, f := range legacyFamilies {
		names, _ := os.ReadFile("/proc/thread-self/net/" + f.names)
		for table := range strings.FieldsSeq(string(names)) {
			info, entries, err := f.read(table)
			for tries := 0; errors.Is(err, unix.EAGAIN) && tries < 10; tries++ { // it changed meanwhile
				info, entries, err = f.read(table)
			}
			if err != nil {
				return nil, fmt.Errorf("cannot list the legacy iptables table %s: %w", table, err)
			}
			rules = append(rules, f.decode(table, &info, entries)...)
		}
	}
	return rules, nil
}

func (f legacyFamily) read(table string) (info tableInfo, entries []byte, _ error) {
	fd, err := unix.Socket(f.domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return info, nil, err
	}
	defer unix.Close(fd)
	get := func(option int, value unsafe.Pointer, size uint32) error {
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(f.level), uintptr(option), uintptr(value), uintptr(unsafe.Pointer(&size)), 0)
		if errno != 0 {
			return errno
		}
		return nil
	}
	copy(info.name[:], table)
	if err := get(getInfo, unsafe.Pointer(&info), uint32(unsafe.Sizeof(info))); err != nil {
		return info, nil, err
	}
	// struct ipt_get_entries: the name, the size, and the entries, aligned as a u64.
	const align = uint32(unsafe.Alignof(uint64(0)))
	const header = (nameLen + 4 + align - 1) &^ (align - 1)
	request := make([]byte, header+info.size)
	copy(request, table)
	binary.NativeEndian.PutUint32(request[nameLen:], info.size)
	return info, request[header:], get(getEntries, unsafe.Pointer(&request[0]), uint32(len(request)))
}

func (f legacyFamily) decode(table string, info *tableInfo, entries []byte) (rules []Rule) {
	var chain string
	// A jump gives the offset of a chain's first rule, which may come later.
	chainAt, jumpsTo := map[int]string{}, map[int]int{}
	for at := 0; at < len(entries); {
		for hook, name := range builtinChains {
			if info.validHooks&(1<<hook) != 0 && int(info.hookEntry[hook]) == at {
				chain = name
			}
		}
		offsets := entries[at+f.targetOffset:]
		end := at + int(binary.NativeEndian.Uint16(offsets[2:]))
		// struct xt_entry_target: a size, a name of 29 bytes, a revision, and data.
		target := entries[at+int(binary.NativeEndian.Uint16(offsets)) : end]
		name, revision, data := unix.ByteSliceToString(target[2:31]), target[31], target[32:]
		if name == "ERROR" { // the head of a user's chain
			chain = unix.ByteSliceToString(data)
			chainAt[end] = chain
		} else {
			if name == "" { // the standard target: a verdict if negative, or else a jump
				jumpsTo[len(rules)] = int(int32(binary.NativeEndian.Uint32(data)))
			}
			rules = append(rules, Rule{
				Family: f.family, Table: table, Chain: chain, Legacy: true,
				Statements: []string{targetName(name, data)}, Queues: targetQueues(name, revision, data),
			})
		}
		at = end
	}
	for i, offset := range jumpsTo {
		rules[i].Jump = chainAt[offset]
	}
	return rules
}

// targetName gives both spellings of NOTRACK one name.
func targetName(name string, data []byte) string {
	const noTrack = 1 // XT_CT_NOTRACK, in the flags that begin xt_ct_target_info
	if name == "CT" && len(data) >= 2 && binary.NativeEndian.Uint16(data)&noTrack != 0 {
		return "NOTRACK"
	}
	return name
}

// targetQueues reads the NFQUEUE target (xt_NFQUEUE.h), whose revisions each add a
// field. It returns nil for any other.
func targetQueues(name string, revision uint8, data []byte) *Queues {
	if name != "NFQUEUE" {
		return nil
	}
	var fields [3]uint16 // the number, the count, the flags
	for i := 0; i < len(fields) && i <= int(revision) && 2*i+2 <= len(data); i++ {
		fields[i] = binary.NativeEndian.Uint16(data[2*i:])
	}
	return queueRange(fields[0], fields[1], fields[2]&unix.NFT_QUEUE_FLAG_BYPASS != 0)
}
