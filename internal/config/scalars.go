package config

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/pccd/pccd/internal/yamlfile"
)

// scalar returns the text, quoted or not, without the space around it.
func (v value) scalar() (string, bool) {
	if !v.present() {
		return "", false
	}
	text, err := yamlfile.Scalar(v.node)
	if err != nil {
		v.fail("%v", err)
	}
	return text, err == nil
}

// reject reports text that is not what was expected.
func (v value) reject(text, expected string) {
	v.fail("%s is not %s", yamlfile.Quote(text), yamlfile.Advise(expected, text))
}

func (v value) text(fallback string) string {
	text, ok := v.scalar()
	if !ok {
		return fallback
	}
	if strings.ContainsFunc(text, unicode.IsControl) {
		v.fail("%s holds a control character", yamlfile.Quote(text))
	}
	return text
}

// name reads a name that protocols must be able to carry.
func (v value) name() string {
	const longest = 255
	text := v.text("")
	if len(text) > longest {
		v.fail("is longer than %d bytes", longest)
	}
	return text
}

func (v value) boolean(fallback bool) bool {
	text, ok := v.scalar()
	if !ok {
		return fallback
	}
	on, ok := yamlfile.ParseBool(text)
	if !ok {
		v.reject(text, "true or false")
		return fallback
	}
	return on
}

type integer interface {
	~int | ~uint8 | ~uint16 | ~uint32
}

func number[N integer](v value, least, most, fallback N) N {
	text, ok := v.scalar()
	if !ok {
		return fallback
	}
	n, err := yamlfile.ParseUint(text)
	if err != nil || n < uint64(least) || n > uint64(most) {
		v.reject(text, "a whole number from "+strconv.FormatUint(uint64(least), 10)+" to "+strconv.FormatUint(uint64(most), 10))
		return fallback
	}
	return N(n)
}

func (v value) uint32(least, fallback uint32) uint32 {
	return number(v, least, math.MaxUint32, fallback)
}

func (v value) port(fallback uint16) uint16 { return number(v, 1, math.MaxUint16, fallback) }

// choice reads one of the words, in any letter case and with - or _.
func choice[S ~string](v value, fallback S, words ...S) S {
	text, ok := v.scalar()
	if !ok {
		return fallback
	}
	names := make([]string, len(words))
	for i, word := range words {
		if yamlfile.IsWord(text, string(word)) {
			return word
		}
		names[i] = string(word)
	}
	expected := "one of " + strings.Join(names, ", ")
	if guess := nearest(text, names); guess != "" && yamlfile.Mangled(text) == "" {
		expected += "; did you mean " + strconv.Quote(guess) + "?"
	}
	v.reject(text, expected)
	return fallback
}

// position reads one of the words and returns its index.
func position(v value, fallback int, words ...string) int {
	if i := slices.Index(words, choice(v, "", words...)); i >= 0 {
		return i
	}
	return fallback
}

// duration needs a unit, as a bare 50 could be seconds or milliseconds.
func (v value) duration(least, most, fallback time.Duration) time.Duration {
	return v.durationIn("", least, most, fallback)
}

// seconds reads a timer that its protocol counts in whole seconds.
func (v value) seconds(least, most, fallback time.Duration) time.Duration {
	d := v.durationIn("s", least, most, fallback)
	if d%time.Second != 0 {
		v.fail("must be a whole number of seconds")
	}
	return d
}

func (v value) durationIn(bareUnit string, least, most, fallback time.Duration) time.Duration {
	text, ok := v.scalar()
	if !ok {
		return fallback
	}
	d, err := yamlfile.ParseDuration(text, bareUnit)
	switch {
	case err != nil:
		v.reject(text, "a duration with a unit, such as 50ms, 30s or 2m")
	case d < least || d > most:
		v.reject(text, "from "+least.String()+" to "+most.String())
	default:
		return d
	}
	return fallback
}

// quantity reads a number that PCEP carries as a float.
func (v value) quantity() float32 {
	text, ok := v.scalar()
	n, valid := parseQuantity(text, 1)
	if ok && !valid {
		v.reject(text, "a number of 0 or more")
	}
	return n
}

func parseQuantity(text string, scale float64) (float32, bool) {
	n, err := strconv.ParseFloat(strings.ReplaceAll(text, "_", ""), 64)
	n *= scale
	if err != nil || math.IsNaN(n) || n < 0 || n > math.MaxFloat32 {
		return 0, false
	}
	return float32(n), true
}

// bandwidth reads bits per second and returns bytes per second, PCEP's unit.
func (v value) bandwidth() float32 {
	text, ok := v.scalar()
	if !ok || text == "0" {
		return 0
	}
	// A capital B would mean bytes to some and bits to others.
	if !strings.Contains(text, "B") {
		spelt := strings.ToLower(strings.Join(strings.Fields(text), ""))
		for _, unit := range []string{"bps", "bit/s", "bit"} {
			digits, found := strings.CutSuffix(spelt, unit)
			if !found || digits == "" {
				continue
			}
			scale := 1.0 / 8
			if power := strings.IndexByte("kmgt", digits[len(digits)-1]); power >= 0 {
				digits = digits[:len(digits)-1]
				scale *= math.Pow(1000, float64(power+1))
			}
			if n, valid := parseQuantity(digits, scale); valid {
				return n
			}
		}
	}
	v.reject(text, "a rate in bits, such as 800kbps, 100Mbps or 2.5Gbps")
	return 0
}

// dscpNames are the code points of RFC 2474, 2597, 3246, 5865 and 8622.
var dscpNames = map[string]uint8{
	"be": 0, "df": 0, "default": 0, "le": 1, "va": 44, "voice-admit": 44, "ef": 46,
	"cs0": 0, "cs1": 8, "cs2": 16, "cs3": 24, "cs4": 32, "cs5": 40, "cs6": 48, "cs7": 56,
	"af11": 10, "af12": 12, "af13": 14, "af21": 18, "af22": 20, "af23": 22,
	"af31": 26, "af32": 28, "af33": 30, "af41": 34, "af42": 36, "af43": 38,
}

// ParseDSCP reads a number or a name, in any letter case.
func ParseDSCP(text string) (uint8, error) {
	if code, named := dscpNames[strings.ToLower(text)]; named {
		return code, nil
	}
	code, err := yamlfile.ParseUint(text)
	if err != nil || code > 63 {
		return 0, fmt.Errorf("%s is not a DSCP: 0 to 63, or a name such as ef, af41 or cs6", yamlfile.Quote(text))
	}
	return uint8(code), nil
}

func (v value) dscp() (uint8, bool) {
	text, ok := v.scalar()
	code, err := ParseDSCP(text)
	if ok && err != nil {
		v.fail("%s", yamlfile.Advise(err.Error(), text))
	}
	return code, err == nil
}

// is reports whether the value is the given word, in any letter case.
func (v value) is(word string) bool {
	return v.present() && yamlfile.IsWord(strings.TrimSpace(v.node.Value), word)
}
