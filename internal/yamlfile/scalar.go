package yamlfile

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"gopkg.in/yaml.v3"
)

// IsNull reports null, ~ or nothing at all.
func IsNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.Tag == "!!null" }

// IsBlank reports null or empty text, either of which leaves a key at its default.
func IsBlank(node *yaml.Node) bool {
	return IsNull(node) || node.Kind == yaml.ScalarNode && node.Tag == "!!str" && strings.TrimSpace(node.Value) == ""
}

// IsLiteral reports text tagged !!str, by which a user vouches for every character.
func IsLiteral(node *yaml.Node) bool { return node.Style&yaml.TaggedStyle != 0 && node.Tag == "!!str" }

// splitAddress rejoins an unquoted list item that ends in "::", as uSID
// carriers do, and which YAML takes for a key with no value.
func splitAddress(node *yaml.Node) (string, bool) {
	if node.Kind != yaml.MappingNode || len(node.Content) != 2 {
		return "", false
	}
	if key := node.Content[0].Value; strings.HasSuffix(key, ":") && IsNull(node.Content[1]) {
		return key + ":", true
	}
	return "", false
}

// isPlaceholder reports an unquoted {{ x }}, which YAML takes for a mapping whose key is a mapping.
func isPlaceholder(node *yaml.Node) bool {
	return node.Kind == yaml.MappingNode && len(node.Content) == 2 && node.Content[0].Kind == yaml.MappingNode
}

var plainTags = []string{"!!str", "!!int", "!!float", "!!bool", "!!null"}

// Scalar returns a single value's text, quoted or not, without the space around it.
func Scalar(node *yaml.Node) (string, error) {
	if address, ok := splitAddress(node); ok {
		return address, nil
	}
	text := strings.TrimSpace(node.Value)
	switch {
	case isPlaceholder(node):
		return "", errors.New(unfilledPlaceholder)
	case node.Kind != yaml.ScalarNode:
		return "", fmt.Errorf("expected a single value, found %s", Kind(node))
	case node.Style&yaml.TaggedStyle != 0 && !slices.Contains(plainTags, node.Tag):
		return "", fmt.Errorf("the tag %s is not supported", Quote(node.Tag))
	case IsNull(node) || text == "":
		return "", errors.New("has no value")
	}
	return text, nil
}

// ParseBool reads a switch, in any letter case.
func ParseBool(text string) (value, ok bool) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "y":
		return true, true
	case "false", "no", "off", "n":
		return false, true
	}
	return false, false
}

var bases = map[byte]int{'x': 16, 'X': 16, 'o': 8, 'O': 8, 'b': 2, 'B': 2}

// ParseUint reads decimal, with leading zeros too (YAML 1.2), or 0x, 0o or 0b and digits.
func ParseUint(text string) (uint64, error) {
	text = strings.ReplaceAll(strings.TrimPrefix(text, "+"), "_", "")
	if len(text) > 2 && text[0] == '0' && bases[text[1]] != 0 {
		return strconv.ParseUint(text[2:], bases[text[1]], 64)
	}
	return strconv.ParseUint(text, 10, 64)
}

// ParseASN reads the plain and the dotted notation of RFC 5396, with or without "AS".
func ParseASN(text string) (uint32, bool) {
	digits := strings.TrimPrefix(strings.ToLower(text), "as")
	if before, after, dotted := strings.Cut(digits, "."); dotted {
		high, highErr := strconv.ParseUint(before, 10, 16)
		low, lowErr := strconv.ParseUint(after, 10, 16)
		return uint32(high<<16 | low), highErr == nil && lowErr == nil
	}
	asn, err := ParseUint(digits)
	return uint32(asn), err == nil && asn <= math.MaxUint32
}

// ParseDuration reads a time in any letter case. A bare number has bareUnit, if there is one.
func ParseDuration(text, bareUnit string) (time.Duration, error) {
	spelt := strings.ToLower(strings.Join(strings.Fields(text), ""))
	if n, err := ParseUint(spelt); err == nil {
		spelt = strconv.FormatUint(n, 10) + bareUnit
	}
	return time.ParseDuration(spelt)
}

// IsWord reports whether text spells word, in any letter case and with - or _.
func IsWord(text, word string) bool {
	return strings.EqualFold(strings.ReplaceAll(text, "_", "-"), strings.ReplaceAll(word, "_", "-"))
}
