// Package yamlfile reads YAML as people write it, for pccd's configuration and
// labpce's scenarios alike. It owns encodings, directives, size limits, merge
// keys and the spellings of a value, and knows no key of either file.
package yamlfile

import "strconv"

// Problem is one fault in a file.
type Problem struct {
	// Line is 0, and Key empty, when the fault has none.
	Line    int
	Key     string
	Message string
}

// Quote makes a user's text safe and short enough for a terminal.
func Quote(text string) string {
	const most = 64
	if len(text) > most {
		return strconv.QuoteToASCII(text[:most]) + "..."
	}
	return strconv.QuoteToASCII(text)
}
