package nft

import (
	"encoding/binary"
	"slices"
	"strings"
	"time"

	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// This file encodes what google/nftables cannot: "reset tcp option", comments on
// sets, and sets whose type is that of an expression. All is of the inet family.

// A Chain is a regular chain.
type Chain struct {
	Name  string
	Rules []Rule
}

// A Rule is some expressions, and the anonymous sets that they look up.
type Rule struct {
	Exprs   []expr.Any
	Sets    []*Set
	Comment string
}

// A Set is a set or a map. One that has no name is anonymous, and needs an ID that
// is unique in its transaction.
type Set struct {
	Name string
	ID   uint32
	// Data is the zero Type in a set that is no map.
	Key, Data Type
	// Interval has each element run from its Key to its Last.
	Interval bool
	// Timeout and Size are for a set that rules fill.
	Timeout  time.Duration
	Size     int
	Elements []Element
	Comment  string
}

// An Element belongs to a set. In a map of verdicts it leads to a chain.
type Element struct {
	Key, Last []byte
	Verdict   expr.VerdictKind
	Chain     string
}

// StripOption is "reset tcp option KIND", which overwrites the first option of that
// kind with NOPs. Only a Rule can have it.
func StripOption(kind uint8) expr.Any { return &expr.Exthdr{Op: expr.ExthdrOpTcpopt, Type: kind} }

// userData is one entry of what nft keeps in the kernel for itself.
func userData(kind byte, value []byte) []byte {
	return append([]byte{kind, byte(len(value))}, value...)
}

// Signature ends the user data of each of aggfw's rules. nft neither lists nor copies an entry
// of a kind that it does not know, so a rule that another program adds or replaces lacks it.
var Signature = userData(0xa6, []byte("aggfw"))

// comment makes text fit for nft to print between quotes, and to read again.
func comment(text string, room int) []byte {
	longest := min(room, 127)
	text = strings.Map(func(r rune) rune {
		switch {
		case r == '"':
			return '\''
		case r < ' ' || r > '~':
			return '?'
		}
		return r
	}, text)
	if len(text) > longest {
		text = text[:longest-3] + "..."
	}
	return append([]byte(text), 0)
}

// TableAttribute names the table in every kind of message.
const TableAttribute = 1

// Request returns a message about a table, with the further attributes in rest.
func Request(kind int, flags netlink.HeaderFlags, table string, rest Attributes) netlink.Message {
	head := Attributes{unix.NFPROTO_INET, unix.NFNETLINK_V0, 0, 0}
	return netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(unix.NFNL_SUBSYS_NFTABLES<<8 | kind), Flags: netlink.Request | flags},
		Data:   append(head.Text(TableAttribute, table), rest...),
	}
}

// Decode returns the kind and the attributes of a message that aggfw has made.
func Decode(m netlink.Message) (kind int, _ Attributes) {
	return int(m.Header.Type & 0xff), m.Data[headerLen:]
}

// Changes are the messages that change one table, for Transaction.Append.
type Changes struct {
	Table    string
	Messages []netlink.Message
	// Err is the first failure to encode one.
	Err error
}

func (c *Changes) add(kind int, flags netlink.HeaderFlags, a Attributes) {
	c.Messages = append(c.Messages, Request(kind, flags, c.Table, a))
}

// AddChains adds chains that may lead to each other, or rules to chains that exist.
func (c *Changes) AddChains(chains ...*Chain) {
	for _, chain := range chains {
		c.add(unix.NFT_MSG_NEWCHAIN, netlink.Create, Attributes{}.Text(unix.NFTA_CHAIN_NAME, chain.Name))
	}
	for _, chain := range chains {
		for _, r := range chain.Rules {
			c.addRule(chain.Name, r)
		}
	}
}

func (c *Changes) addRule(chain string, r Rule) {
	for _, s := range r.Sets {
		c.AddSet(s)
	}
	var list Attributes
	for _, e := range r.Exprs {
		list = list.Nested(unix.NFTA_LIST_ELEM, c.encode(e))
	}
	a := Attributes{}.Text(unix.NFTA_RULE_CHAIN, chain).Nested(unix.NFTA_RULE_EXPRESSIONS, list)
	var notes []byte
	if r.Comment != "" {
		notes = userData(0, comment(r.Comment, unix.NFT_USERDATA_MAXLEN))
	}
	c.add(unix.NFT_MSG_NEWRULE, netlink.Create|netlink.Append, a.Bytes(unix.NFTA_RULE_USERDATA, append(notes, Signature...)))
}

func (c *Changes) encode(expression expr.Any) Attributes {
	if e, ok := expression.(*expr.Exthdr); ok && e.Len == 0 { // StripOption, which must name no register
		data := Attributes{}.Bytes(unix.NFTA_EXTHDR_TYPE, []byte{e.Type}).Number(unix.NFTA_EXTHDR_OP, uint32(e.Op))
		return Attributes{}.Text(unix.NFTA_EXPR_NAME, "exthdr").Nested(unix.NFTA_EXPR_DATA, data)
	}
	encoded, err := expr.Marshal(unix.NFPROTO_INET, expression)
	if c.Err == nil {
		c.Err = err
	}
	return encoded
}

// EmptyChain removes a chain's rules.
func (c *Changes) EmptyChain(name string) {
	c.add(unix.NFT_MSG_DELRULE, 0, Attributes{}.Text(unix.NFTA_RULE_CHAIN, name))
}

// RemoveChains removes chains to which nothing leads but they themselves.
func (c *Changes) RemoveChains(names ...string) {
	for _, name := range names {
		c.EmptyChain(name)
	}
	for _, name := range names {
		c.add(unix.NFT_MSG_DELCHAIN, 0, Attributes{}.Text(unix.NFTA_CHAIN_NAME, name))
	}
}

// RemoveSet removes a set that no rule uses.
func (c *Changes) RemoveSet(name string) {
	c.add(unix.NFT_MSG_DELSET, 0, Attributes{}.Text(unix.NFTA_SET_NAME, name))
}

// EmptySet removes a set's elements.
func (c *Changes) EmptySet(name string) {
	c.add(unix.NFT_MSG_DELSETELEM, 0, Attributes{}.Text(unix.NFTA_SET_ELEM_LIST_SET, name))
}

// Reference returns the name by which a rule refers to the set.
func (s *Set) Reference() string {
	switch {
	case s.Name != "":
		return s.Name
	case s.Data.Magic != 0:
		return "__map%d"
	}
	return "__set%d"
}

// AddSet adds a set with its elements.
func (c *Changes) AddSet(s *Set) {
	const bigEndian, keyOrder, dataOrder, keyTypeOf, dataTypeOf, setComment = 2, 0, 1, 3, 4, 7 // libnftnl's udata.h
	var flags uint32
	a := Attributes{}.Text(unix.NFTA_SET_NAME, s.Reference()).Number(unix.NFTA_SET_ID, s.ID).
		Number(unix.NFTA_SET_KEY_TYPE, s.Key.Magic).Number(unix.NFTA_SET_KEY_LEN, s.Key.Len)
	notes := userData(keyOrder, Native32(bigEndian))
	size := s.Size
	if s.Name == "" {
		flags |= unix.NFT_SET_ANONYMOUS | unix.NFT_SET_CONSTANT
		size = len(s.Elements)
	}
	if s.Interval {
		flags, size = flags|unix.NFT_SET_INTERVAL, 0
	}
	if s.Data.Magic != 0 {
		flags |= unix.NFT_SET_MAP
		a = a.Number(unix.NFTA_SET_DATA_TYPE, s.Data.Magic).Number(unix.NFTA_SET_DATA_LEN, s.Data.Len)
		notes = append(notes, userData(dataOrder, Native32(bigEndian))...)
	}
	if s.Timeout != 0 {
		flags |= unix.NFT_SET_TIMEOUT | unix.NFT_SET_EVAL
		a = a.Bytes(unix.NFTA_SET_TIMEOUT, binary.BigEndian.AppendUint64(nil, uint64(s.Timeout.Milliseconds())))
	}
	if size != 0 {
		a = a.Nested(unix.NFTA_SET_DESC, Attributes{}.Number(unix.NFTA_SET_DESC_SIZE, uint32(size)))
	}
	if s.Key.typeOf != nil {
		notes = append(notes, userData(keyTypeOf, s.Key.typeOf)...)
	}
	if s.Data.typeOf != nil {
		notes = append(notes, userData(dataTypeOf, s.Data.typeOf)...)
	}
	if s.Comment != "" {
		notes = append(notes, userData(setComment, comment(s.Comment, unix.NFT_USERDATA_MAXLEN-len(notes)-3))...)
	}
	c.add(unix.NFT_MSG_NEWSET, netlink.Create, a.Number(unix.NFTA_SET_FLAGS, flags).Bytes(unix.NFTA_SET_USERDATA, notes))

	for chunk := range slices.Chunk(s.Elements, elementsPerMessage) {
		var list Attributes
		for _, e := range chunk {
			list = e.appendTo(list, s.Interval)
		}
		c.add(unix.NFT_MSG_NEWSETELEM, netlink.Create, Attributes{}.Text(unix.NFTA_SET_ELEM_LIST_SET, s.Reference()).
			Number(unix.NFTA_SET_ELEM_LIST_SET_ID, s.ID).Nested(unix.NFTA_SET_ELEM_LIST_ELEMENTS, list))
	}
}

// elementKey returns the attributes that name the element with a key.
func elementKey(key []byte) Attributes {
	return Attributes{}.Nested(unix.NFTA_SET_ELEM_KEY, Attributes{}.Bytes(unix.NFTA_DATA_VALUE, key))
}

func (e *Element) appendTo(list Attributes, interval bool) Attributes {
	a := elementKey(e.Key)
	if e.Chain != "" {
		verdict := Attributes{}.Number(unix.NFTA_VERDICT_CODE, uint32(e.Verdict)).Text(unix.NFTA_VERDICT_CHAIN, e.Chain)
		a = a.Nested(unix.NFTA_SET_ELEM_DATA, Attributes{}.Nested(unix.NFTA_DATA_VERDICT, verdict))
	}
	list = list.Nested(unix.NFTA_LIST_ELEM, a)
	if !interval {
		return list
	}
	// The kernel ends an interval with the key after it, if there is one.
	after := slices.Clone(e.Last)
	for i := len(after) - 1; i >= 0; i-- {
		if after[i]++; after[i] != 0 {
			return list.Nested(unix.NFTA_LIST_ELEM, elementKey(after).Number(unix.NFTA_SET_ELEM_FLAGS, unix.NFT_SET_ELEM_INTERVAL_END))
		}
	}
	return list
}
