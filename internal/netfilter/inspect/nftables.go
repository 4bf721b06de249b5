package inspect

import (
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
)

// NftablesRules returns the rules of nftables, and of iptables over it.
//
// It decodes them itself, because google/nftables asks for one chain at a time and
// gives up on a chain with an iptables extension that it misreads.
func NftablesRules() ([]Rule, error) {
	messages, err := dump(unix.NFT_MSG_GETRULE)
	if err != nil {
		return nil, fmt.Errorf("cannot list the nftables rules: %w", err)
	}
	rules := make([]Rule, 0, len(messages))
	for _, m := range messages {
		rules = append(rules, decodeRule(m))
	}
	return rules, nil
}

const nfgenmsgLen = 4

// dump asks nftables for all its objects of one type, in every family.
func dump(request netlink.HeaderType) ([]netlink.Message, error) {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return conn.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | request, Flags: netlink.Request | netlink.Dump},
		Data:   []byte{unix.NFPROTO_UNSPEC, unix.NFNETLINK_V0, 0, 0},
	})
}

func decodeRule(m netlink.Message) Rule {
	if len(m.Data) < nfgenmsgLen {
		return Rule{}
	}
	rule := nft.Attributes(m.Data[nfgenmsgLen:])
	r := Rule{Family: m.Data[0], Table: rule.Find(unix.NFTA_RULE_TABLE).AsText(), Chain: rule.Find(unix.NFTA_RULE_CHAIN).AsText()}
	// A queue expression may take its number from the expression before it.
	var first, count uint32
	var loadedProtocol, loadedFamily bool // by the expression before
	rule.Find(unix.NFTA_RULE_EXPRESSIONS).Each(func(_ uint16, expression nft.Attributes) {
		name, data := expression.Find(unix.NFTA_EXPR_NAME).AsText(), expression.Find(unix.NFTA_EXPR_DATA)
		switch name {
		case "cmp":
			if value := data.Find(unix.NFTA_CMP_DATA, unix.NFTA_DATA_VALUE); len(value) == 1 {
				op := data.Find(unix.NFTA_CMP_OP).AsNumber()
				r.NotTCP = r.NotTCP || loadedProtocol && excludes(op, value[0], unix.IPPROTO_TCP)
				r.OnlyIPv4 = r.OnlyIPv4 || loadedFamily && excludes(op, value[0], unix.NFPROTO_IPV6)
			}
		case "hash":
			first, count = data.Find(unix.NFTA_HASH_OFFSET).AsNumber(), data.Find(unix.NFTA_HASH_MODULUS).AsNumber()
		case "numgen":
			first, count = data.Find(unix.NFTA_NG_OFFSET).AsNumber(), data.Find(unix.NFTA_NG_MODULUS).AsNumber()
		case "queue":
			if data.Find(unix.NFTA_QUEUE_SREG_QNUM) == nil {
				first, count = data.Find(unix.NFTA_QUEUE_NUM).AsNumber(), data.Find(unix.NFTA_QUEUE_TOTAL).AsNumber()
			}
			r.Queues = queueRange(uint16(first), uint16(count), data.Find(unix.NFTA_QUEUE_FLAGS).AsNumber()&unix.NFT_QUEUE_FLAG_BYPASS != 0)
		case "immediate":
			r.Jump = data.Find(unix.NFTA_IMMEDIATE_DATA, unix.NFTA_DATA_VERDICT, unix.NFTA_VERDICT_CHAIN).AsText()
		case "exthdr":
			if data.Find(unix.NFTA_EXTHDR_DREG) == nil {
				name = "edit_option"
			}
		case "objref":
			if data.Find(unix.NFTA_OBJREF_IMM_TYPE).AsNumber() == unix.NFT_OBJECT_SYNPROXY {
				name = "synproxy"
			} else {
				r.objectMap = data.Find(unix.NFTA_OBJREF_SET_NAME).AsText()
			}
		case "target":
			name = targetName(data.Find(unix.NFTA_TARGET_NAME).AsText(), data.Find(unix.NFTA_TARGET_INFO))
			r.Queues = targetQueues(name, uint8(data.Find(unix.NFTA_TARGET_REV).AsNumber()), data.Find(unix.NFTA_TARGET_INFO))
		}
		loadedProtocol = loadsProtocol(name, data)
		loadedFamily = name == "meta" && data.Find(unix.NFTA_META_KEY).AsNumber() == unix.NFT_META_NFPROTO
		r.Statements = append(r.Statements, name)
	})
	return r
}

// excludes reports whether a comparison with operand fails for a value.
func excludes(op uint32, operand, value byte) bool {
	return op == unix.NFT_CMP_EQ && operand != value || op == unix.NFT_CMP_NEQ && operand == value
}

// loadsProtocol recognises "meta l4proto" and "ip protocol".
func loadsProtocol(name string, data nft.Attributes) bool {
	const ipv4Protocol = 9 // its offset
	return name == "meta" && data.Find(unix.NFTA_META_KEY).AsNumber() == unix.NFT_META_L4PROTO ||
		name == "payload" && data.Find(unix.NFTA_PAYLOAD_BASE).AsNumber() == unix.NFT_PAYLOAD_NETWORK_HEADER && data.Find(unix.NFTA_PAYLOAD_OFFSET).AsNumber() == ipv4Protocol
}
