package yamlfile

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"
)

// A Check returns what seems to have mangled text, and the remedy, or "".
// It names at most one character, so its words are safe to show of a secret.
type Check func(text string) string

// Match is the check that gives cause for any text that holds the pattern.
func Match(pattern, cause string) Check {
	compiled := regexp.MustCompile(pattern)
	return func(text string) string {
		if compiled.MatchString(text) {
			return cause
		}
		return ""
	}
}

// First is the check that gives the first cause that any of its parts finds.
func First(checks ...Check) Check {
	return func(text string) string {
		for _, check := range checks {
			if cause := check(text); cause != "" {
				return cause
			}
		}
		return ""
	}
}

const unfilledPlaceholder = "it holds a placeholder that was not filled in"

// Mangled finds the marks of a word processor, a web page, a shell or a template.
var Mangled = First(
	typographicQuotes,
	character(isInvisible, "it holds the invisible character %U; type it again"),
	character(isDash, "it holds the typographic dash %U; use a plain hyphen"),
	character(isLookalike, "it holds %U, which only looks like plain text; type it again"),
	Match(`^[~˜∼]`, "~ is not expanded; write it out in full"),
	Match("`|\\$\\(", "a command in backticks or $(...) is not run; write its result"),
	Match(`\$[\w{]`, "a $ variable is not expanded; write its value"),
	Match(`%\w+%|%[a-zA-Z]\b`, "a % variable is not expanded; write its value"),
	Match(`\{\{|\{%|%\{|<.*>|@\w+@`, unfilledPlaceholder),
	Match(`^'|'$|"`, "it holds quotes that YAML did not take off; use one pair, around the whole value"),
)

// Advise adds to a complaint what seems to have mangled text.
func Advise(complaint, text string) string {
	if cause := Mangled(text); cause != "" {
		return complaint + "; " + cause
	}
	return complaint
}

func character(is func(rune) bool, format string) Check {
	return func(text string) string {
		for _, char := range text {
			if char > unicode.MaxASCII && is(char) {
				return fmt.Sprintf(format, char)
			}
		}
		return ""
	}
}

var apostrophe = regexp.MustCompile(`\pL[’ʼ]\pL`)

func typographicQuotes(text string) string {
	check := character(IsTypographicQuote, "it holds typographic quotes (%U); use straight quotes, or none")
	return check(apostrophe.ReplaceAllString(text, ""))
}

// IsTypographicQuote reports the quotation marks of any language but ASCII's,
// and the primes and accents that stand in for them.
func IsTypographicQuote(char rune) bool {
	return char > unicode.MaxASCII && (unicode.Is(unicode.Quotation_Mark, char) || strings.ContainsRune("´ʹʺʻʼ˝ˮ′″‴‵‶❛❜❝❞❮❯《》〈〉｀", char))
}

func isInvisible(char rune) bool {
	const blankBraille = '\u2800'
	return char == blankBraille || unicode.In(char, unicode.Cf, unicode.Z, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
}

func isDash(char rune) bool { return unicode.Is(unicode.Dash, char) }

// isLookalike reports fullwidth forms, ligatures, and what a failed decoding leaves.
func isLookalike(char rune) bool {
	return '！' <= char && char <= '～' || 'ﬀ' <= char && char <= 'ﬆ' || strings.ContainsRune("…⁄∕∗•、\ufffd", char)
}
