package decode

import (
	"encoding/hex"
	"fmt"
	"regexp"
	"strings"
)

const dumpWidth = 16 // bytes on a line of a dump

// parseHex reads hex digits with any common separator and # comments, or a dump
// with offsets as from xxd, hexdump -C, od -tx1 or Wireshark.
func parseHex(text string) ([]byte, error) {
	// No message starts with a zero byte, so that can only be an offset.
	firstOffset := regexp.MustCompile(`^(0[xX])?0{4,}:?\s`)
	separators := strings.NewReplacer("0x", " ", "0X", " ", `\x`, " ", ":", " ", ",", " ", "-", " ")
	var (
		digits []byte
		isDump bool
		number int
	)
	for line := range strings.Lines(text) {
		number++
		line, _, _ = strings.Cut(line, "#")
		line = strings.TrimSpace(line)
		isDump = isDump || len(digits) == 0 && firstOffset.MatchString(line)
		if isDump {
			line = dumpDigits(line)
		}
		for field := range strings.FieldsSeq(separators.Replace(line)) {
			if strings.Trim(field, "0123456789abcdefABCDEF") != "" {
				return nil, fmt.Errorf("the input is not pcap or pcapng, and as hex, line %d has %.20q", number, field)
			}
			digits = append(digits, field...)
		}
	}
	if len(digits)%2 != 0 {
		return nil, fmt.Errorf("the input has an odd number of hex digits, %d", len(digits))
	}
	return hex.AppendDecode(nil, digits)
}

// dumpDigits takes the offset and the text column off a line of a dump.
func dumpDigits(line string) string {
	_, line, _ = strings.Cut(strings.ReplaceAll(line, "\t", " "), " ")
	line, _, _ = strings.Cut(strings.TrimSpace(line), "   ")
	line, _, _ = strings.Cut(line, "|")
	var digits string
	for field := range strings.FieldsSeq(line) {
		if len(digits) < 2*dumpWidth {
			digits += field
		}
	}
	return digits
}
