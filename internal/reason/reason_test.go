package reason_test

import (
	"os"
	"regexp"
	"slices"
	"testing"

	"github.com/pccd/pccd/internal/reason"
)

// The names are a promise, so the manual must have exactly those of the code.
func TestManualListsEveryCode(t *testing.T) {
	manual, err := os.ReadFile("../../docs/reasons.md")
	if err != nil {
		t.Fatal(err)
	}
	var listed, names []string
	for _, row := range regexp.MustCompile("(?m)^\\| `([a-z_]+)` \\|").FindAllSubmatch(manual, -1) {
		listed = append(listed, string(row[1]))
	}
	for code := reason.None + 1; code < reason.CodeCount; code++ {
		var parsed reason.Code
		if err := parsed.UnmarshalText([]byte(code.String())); err != nil || parsed != code {
			t.Errorf("code %d has the name %q, which reads as %d (%v)", code, code, parsed, err)
		}
		names = append(names, code.String())
	}
	if !slices.Equal(listed, names) {
		t.Errorf("docs/reasons.md lists\n%q, and the code has\n%q", listed, names)
	}
}

func TestWords(t *testing.T) {
	unresolved := reason.Reason{Code: reason.Unresolved, Subject: "fc00:a::1", Detail: "no route"}
	path := reason.Because(reason.NoValidList, unresolved)
	for want, r := range map[string]reason.Reason{
		"": {},
		"no valid segment list: first SID fc00:a::1 does not resolve: no route": path,
		// A peer's text is never taken for a placeholder.
		"candidate path {detail} has a higher preference": {Code: reason.LowerPreference, Subject: "{detail}", Detail: "x"},
		"not installed: {subject}":                        {Code: reason.NotInstalled, Subject: "x", Detail: "{subject}"},
	} {
		if got := r.String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if got := reason.Because(reason.NoValidConstituent, path); got.Code != reason.NoValidConstituent || got.Root() != reason.Unresolved {
		t.Errorf("got %+v", got)
	}
}
