package decode

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// maxBytesShown bounds the hex of a part that could not be decoded.
const maxBytesShown = 256

// names gives words to flag masks or to values.
type names map[uint32]string

// flagsText names the bits that are set, and gives those without a name in hex.
func flagsText[T ~uint8 | ~uint16 | ~uint32](flags T, known names) string {
	var text string
	var unknown uint32
	for bit := uint32(1); bit != 0; bit <<= 1 {
		if name, ok := known[uint32(flags)&bit]; ok {
			text = join(text, name)
		} else {
			unknown |= uint32(flags) & bit
		}
	}
	return join(text, textIf(unknown != 0, fmt.Sprintf("unknown flags %#x", unknown)))
}

// enumText names a value that counts from 0.
func enumText(v uint8, kind string, words ...string) string {
	if int(v) < len(words) {
		return words[v]
	}
	return fmt.Sprintf("%s %d", kind, v)
}

func listText[T fmt.Stringer](values []T) string {
	words := make([]string, len(values))
	for i, v := range values {
		words[i] = v.String()
	}
	return orNone(join(words...))
}

func bytesText(b []byte) string {
	switch {
	case len(b) == 0:
		return "0 bytes"
	case len(b) > maxBytesShown:
		return fmt.Sprintf("%d bytes: %x...", len(b), b[:maxBytesShown])
	}
	return fmt.Sprintf("%d bytes: %x", len(b), b)
}

func floatText(v float32) string { return strconv.FormatFloat(float64(v), 'f', -1, 32) }

func textIf(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

func orNone(text string) string { return cmp.Or(text, "none") }

// join lists the parts that are not empty.
func join(parts ...string) string {
	return strings.Join(slices.DeleteFunc(parts, func(s string) bool { return s == "" }), ", ")
}
