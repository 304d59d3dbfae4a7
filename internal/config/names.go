package config

import (
	"net/netip"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pccd/pccd/internal/group"
	"github.com/pccd/pccd/internal/linkname"
	"github.com/pccd/pccd/internal/yamlfile"
	"github.com/pccd/pccd/policy"
)

// The names in this file must match something outside the configuration. A
// mangled one is mostly legal too, and would silently match nothing.

const severalValues = "it looks like several values, and only one goes here"

var (
	mangledPath = yamlfile.First(
		yamlfile.Mangled,
		yamlfile.Match(`\\`, "a backslash neither escapes nor separates here"),
		yamlfile.Match(`^\w+://`, "it is a URL; write a path"),
		yamlfile.Match(`\*|\{.*,.*\}`, "a shell pattern is not expanded"),
		yamlfile.Match(`[,;:\s]\.{0,2}/|[,;]$`, severalValues),
	)
	mangledGroup = yamlfile.First(
		yamlfile.Mangled,
		yamlfile.Match(`^[%@:]|:`, "give the group alone, without a user or a prefix"),
		yamlfile.Match(`[,;\s]`, severalValues),
	)
	mangledHost = yamlfile.First(
		yamlfile.Mangled,
		yamlfile.Match(`[,;\s]`, severalValues),
		yamlfile.Match(`[/:]`, "give the host alone, without a scheme or port"),
	)
	mangledDevice = yamlfile.First(
		yamlfile.Mangled,
		yamlfile.Match(`\{|\}`, "braces are not expanded; write each name"),
		yamlfile.Match(`[,;|\s]`, "it looks like several names; each is a list item of its own, as in [eth0, eth1]"),
		yamlfile.Match(`.@.`, `"ip link" shows the parent after an @, but that is no part of the name`),
		yamlfile.Match(`\+$`, "+ is no wildcard; dataplane.interfaces takes *"),
		yamlfile.Match(`^[!^]|\$$`, "a name cannot be negated, nor a regular expression"),
		yamlfile.Match(`[*?\[]`, "only dataplane.interfaces takes a pattern"),
	)
)

// checkName refuses a mangled name, unless the file vouches for it with !!str
// or something of that name exists.
func (v value) checkName(name, cause string, exists func() bool) {
	if cause == "" || yamlfile.IsLiteral(v.node) || exists() {
		return
	}
	v.fail("%s: %s (if it is meant as written, put !!str before the value)", yamlfile.Quote(name), cause)
}

// file reads the name of a file or directory that pccd may create.
func (v value) file(fallback string) string {
	name, locate := v.text(fallback), v.in.loader.locate
	v.checkName(name, mangledPath(name), func() bool {
		// It is enough that the doubtful part exists.
		for part := name; mangledPath(part) != ""; part = filepath.Dir(part) {
			if parses(os.Lstat(locate(part))) {
				return mangledPath(filepath.Clean("./"+strings.TrimPrefix(name, part))) == ""
			}
		}
		return false
	})
	return locate(name)
}

// socketFile reads the name of a Unix socket that pccd creates.
func (v value) socketFile(fallback string) string {
	const longest = 107 // sun_path less its terminator
	name := v.file(fallback)
	if len(name) > longest {
		v.fail("a socket's path can have at most %d bytes, and this has %d", longest, len(name))
	}
	if _, last := filepath.Split(name); last == "" || last == "." || last == ".." {
		v.fail("%s is a directory; add the socket's name, as in %s", yamlfile.Quote(name), fallback)
	}
	return name
}

func (v value) group() string {
	name := v.text("")
	if group.IsMalformed(name) {
		v.reject(name, "a group's name, or its number from 0 to 4294967294")
		return name
	}
	v.checkName(name, mangledGroup(name), func() bool { return parses(group.LookUp(name, group.Wait)) })
	return name
}

func (v value) serverName() string {
	name := v.name()
	v.checkName(name, mangledHost(name), func() bool { return parses(netip.ParseAddr(strings.Trim(name, "[]"))) })
	return name
}

// pathName reads the name of a candidate path of any source. That is free
// text, so only quotes around the whole of it are taken for a mistake.
func (v value) pathName() string {
	name := v.name()
	first, _ := utf8.DecodeRuneInString(name)
	last, _ := utf8.DecodeLastRuneInString(name)
	if yamlfile.IsTypographicQuote(first) && yamlfile.IsTypographicQuote(last) {
		v.checkName(name, yamlfile.Mangled(name), func() bool {
			return slices.ContainsFunc(v.in.loader.config.Paths, func(p *policy.CandidatePath) bool { return p.Name == name })
		})
	}
	return name
}

// device reads the name of an interface or VRF.
func (v value) device() string {
	name := v.text("")
	if name != "" {
		v.checkDevice(name)
	}
	return name
}

func (v value) checkDevice(name string) {
	exists := func() bool { return parses(linkname.Index(name)) }
	if !v.canNameDevice(name, exists) {
		v.rejectDevice(name, mangledDevice(name))
		return
	}
	v.checkName(name, mangledDevice(name), exists)
}

// canNameDevice is the kernel's dev_valid_name, to which byte 0xa0 is a space.
// The kernel replaces or refuses a %. A longer name can only be an alternative one,
// so a link must have it, or the file vouch for it with !!str.
func (v value) canNameDevice(name string, exists func() bool) bool {
	fits := len(name) <= linkname.Longest || len(name) <= linkname.LongestAlternative && (yamlfile.IsLiteral(v.node) || exists())
	return fits && name != "." && name != ".." && !strings.ContainsAny(name, " /:%") && strings.IndexByte(name, 0xa0) < 0
}

func (v value) rejectDevice(name, cause string) {
	if cause == "" {
		cause = "Linux allows at most 15 bytes, with no space, slash, colon or %, and not . or .. (for a longer altname that no link has yet, put !!str before it)"
	}
	v.fail("%s is not an interface name: %s", yamlfile.Quote(name), cause)
}

var oneCharacter = regexp.MustCompile(`\[(\\.|[^\]])*\]|\?|\\.`)

// devicePattern reads the name of an interface, or a pattern for [path.Match].
func (v value) devicePattern() string {
	if !strings.ContainsAny(v.node.Value, "*?[") {
		return v.device()
	}
	pattern := v.text("")
	if !parses(path.Match(pattern, "")) {
		v.reject(pattern, "an interface name or a shell pattern")
		return pattern
	}
	shortest := strings.ReplaceAll(oneCharacter.ReplaceAllString(pattern, "0"), "*", "")
	cause := mangledDevice(shortest)
	if strings.Contains(pattern, "[!") {
		cause = "[! does not negate; write [^"
	}
	// Dots are a legal name once a * has added to them.
	exists := func() bool { return len(linkname.Matching(pattern)) > 0 }
	if !v.canNameDevice(strings.ReplaceAll(shortest, ".", "0"), exists) {
		v.rejectDevice(pattern, cause)
		return pattern
	}
	v.checkName(pattern, cause, func() bool { return !strings.Contains(pattern, "[!") && exists() })
	return pattern
}
