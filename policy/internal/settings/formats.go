package settings

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"aggfw/internal/text/suggest"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/classes"
)

// A format is a value of the keyword "format" that aggfw adds to JSON Schema's own.
type format struct {
	expected string
	fits     func(string) bool
	// suggest returns what a text that does not fit may stand for.
	suggest func(string) []string
}

var formats = map[string]format{
	"cidr":          {"a prefix such as 192.0.2.0/24", isPrefix, suggestPrefixes},
	"option-name":   {"an option's name such as window_scale", mayBeName, suggestName},
	"option-layout": {`options in wire order, such as "mss,nop,window_scale"`, mayBeLayout, suggestLayout},
}

func (f format) validate(value any) error {
	if text, ok := value.(string); ok && !f.fits(text) {
		return errors.New("not " + f.expected)
	}
	return nil
}

func isPrefix(text string) bool { _, ok := classes.ParsePrefix(text); return ok }

var paddedOctet = regexp.MustCompile(`(^|\.)0+(\d)`)

func suggestPrefixes(text string) []string {
	if slices.Contains([]string{"any", "all", "*", "everything", "everyone", "default", "0/0"}, text) {
		return []string{"0.0.0.0/0", "::/0"}
	}
	text = paddedOctet.ReplaceAllString(strings.ReplaceAll(text, `\`, "/"), "$1$2")
	if addr, err := netip.ParseAddr(text); err == nil && addr.IsUnspecified() {
		return []string{text + "/0"}
	} else if err == nil {
		return []string{fmt.Sprintf("%s/%d", text, addr.BitLen())}
	}
	address, mask, _ := strings.Cut(text, "/")
	for bits := range 33 {
		ones := ^uint32(0) << (32 - bits)
		if mask == fmt.Sprintf("%d.%d.%d.%d", byte(ones>>24), byte(ones>>16), byte(ones>>8), byte(ones)) {
			return []string{fmt.Sprintf("%s/%d", address, bits)}
		}
	}
	return []string{text}
}

var nameSyntax = regexp.MustCompile(`^[a-z][a-z0-9_]*$`)

// mayBeName accepts a word that is not near any name: the config may give it to a bit. The
// checks of the rules warn of it if the config does not.
func mayBeName(text string) bool {
	_, known := tcpopt.Named(text)
	_, misspelt := suggest.Typo(text, tcpopt.Features().Names())
	return known || nameSyntax.MatchString(text) && !misspelt
}

var paddingWords = []string{tcpopt.LayoutNOP, tcpopt.LayoutEOL, tcpopt.LayoutMalformed}

func mayBeLayout(text string) bool {
	return text == "" || !slices.ContainsFunc(strings.Split(text, ","), func(word string) bool {
		return !slices.Contains(paddingWords, word) && !mayBeName(word)
	})
}

func suggestLayout(text string) []string {
	words := strings.FieldsFunc(strings.ToLower(text), func(r rune) bool { return strings.ContainsRune(`, "“”`, r) })
	for i, word := range words {
		if near, ok := suggest.Closest(word, append(tcpopt.Features().Names(), paddingWords...)); ok {
			words[i] = near
		}
	}
	return []string{strings.Join(words, ",")}
}

func suggestName(text string) []string {
	if near, ok := suggest.Closest(text, tcpopt.Features().Names()); ok && strings.ContainsAny(text, near) {
		return []string{near}
	}
	return nil
}
