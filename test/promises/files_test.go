package promises

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/pccd/pccd/test/promises/probe"
)

// file is one that a release loads, with what it makes of it.
type file struct {
	path, about string
	meaning     map[string]string
}

// corpus gathers the files that one program of a release loads.
type corpus struct {
	t       *testing.T
	release *tree
	program string
	dir     string
	written int
	files   []file
}

// edit gives the key at path a value, or with none removes it.
type edit struct {
	path  []string
	value string
}

// add keeps those of the texts that the release loads, and returns its errors.
func (c *corpus) add(texts, about []string) (complaints []string) {
	var paths []string
	for _, text := range texts {
		c.written++
		paths = append(paths, write(c.t, filepath.Join(c.dir, fmt.Sprint(c.written, ".yaml")), text))
	}
	for i, loaded := range ask[[]probe.Loaded](c.t, c.release, c.program, "load", paths...) {
		complaints = append(complaints, loaded.Error)
		if loaded.Error == "" {
			c.files = append(c.files, file{paths[i], about[i], loaded.Values})
		}
	}
	return complaints
}

func (c *corpus) addExample(text, about string) {
	if complaint := c.add([]string{text}, []string{about})[0]; complaint != "" {
		c.t.Fatalf("the release refuses %s: %s", about, complaint)
	}
}

var choices = regexp.MustCompile(`is not one of ([\w, -]+)`)

// addEdits tries each edit of base. Where the release answers with the words
// that the key takes, it tries those too.
func (c *corpus) addEdits(base string, edits []edit) {
	var root yaml.Node
	if err := yaml.Unmarshal([]byte(base), &root); err != nil {
		c.t.Fatal(err)
	}
	var texts, about []string
	for _, e := range edits {
		texts = append(texts, string(must(yaml.Marshal(edited(root.Content[0], e.path, e.value)))))
		about = append(about, fmt.Sprintf("%s: %q", strings.Join(e.path, "."), e.value))
	}
	var more []edit
	for i, complaint := range c.add(texts, about) {
		if match := choices.FindStringSubmatch(complaint); match != nil && edits[i].value == "zzz" {
			for word := range strings.SplitSeq(match[1], ", ") {
				more = append(more, edit{edits[i].path, word})
			}
		}
	}
	if more != nil {
		c.addEdits(base, more)
	}
}

// edited returns a changed copy, and makes what the path lacks. In a list, "-"
// is the first item that has the next key, or else the first of all.
func edited(node *yaml.Node, path []string, value string) *yaml.Node {
	if len(path) == 0 {
		return &yaml.Node{Kind: yaml.ScalarNode, Value: value}
	}
	key, rest := path[0], path[1:]
	changed := &yaml.Node{Kind: yaml.MappingNode}
	if key == "-" || node.Kind == yaml.SequenceNode {
		changed.Kind = yaml.SequenceNode
	}
	if node.Kind == changed.Kind {
		changed.Content = slices.Clone(node.Content)
	}
	i := valueIndex(changed, key)
	if changed.Kind == yaml.SequenceNode {
		i, _ = strconv.Atoi(key)
		if key == "-" && len(rest) > 0 {
			i = max(0, slices.IndexFunc(changed.Content, func(item *yaml.Node) bool { return valueIndex(item, rest[0]) >= 0 }))
		}
	} else if i < 0 {
		changed.Content = append(changed.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: key})
		i = len(changed.Content)
	}
	if i == len(changed.Content) {
		changed.Content = append(changed.Content, &yaml.Node{})
	}
	if len(rest) == 0 && value == "" {
		changed.Content = slices.Delete(changed.Content, i-1, i+1)
	} else {
		changed.Content[i] = edited(changed.Content[i], rest, value)
	}
	return changed
}

func valueIndex(node *yaml.Node, key string) int {
	for i := 0; node.Kind == yaml.MappingNode && i < len(node.Content); i += 2 {
		if node.Content[i].Value == key {
			return i + 1
		}
	}
	return -1
}

// everyEdit leaves out each key in turn, and changes each value. The reference
// mostly states defaults, so a key that was ignored would not show otherwise.
func everyEdit(node *yaml.Node, path []string) (edits []edit) {
	if node.Kind == yaml.ScalarNode {
		return []edit{{path, another(node.Value)}}
	}
	for i, child := range node.Content {
		if node.Kind == yaml.SequenceNode {
			edits = append(edits, everyEdit(child, append(slices.Clip(path), strconv.Itoa(i)))...)
		} else if i%2 == 1 {
			inner := append(slices.Clip(path), node.Content[i-1].Value)
			edits = append(edits, edit{path: inner})
			edits = append(edits, everyEdit(child, inner)...)
		}
	}
	return edits
}

func another(value string) string {
	if n, err := strconv.Atoi(value); err == nil {
		return strconv.Itoa(max(n-1, 1-n))
	}
	if on, err := strconv.ParseBool(value); err == nil {
		return strconv.FormatBool(!on)
	}
	if d, err := time.ParseDuration(value); err == nil {
		return (d + time.Second).String()
	}
	return "zzz"
}

func configCorpus(t *testing.T, release *tree) *corpus {
	c := &corpus{t: t, release: release, program: "pccd", dir: t.TempDir()}
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	template := new(x509.Certificate)
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))})
	keyPEM := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))})
	for name, data := range map[string][]byte{"pcc.crt": certificate, "ca.crt": certificate, "pcc.key": keyPEM, "pce.key": []byte("one"), "bgp.key": []byte("two")} {
		write(t, filepath.Join(c.dir, name), string(data))
	}
	c.addExamples("configs/*.yaml")

	// The release's own tests see to it that its reference holds every key.
	reference := strings.ReplaceAll(string(must(os.ReadFile(filepath.Join(release.dir, "configs/reference.yaml")))), "#~ ", "")
	c.addExample(reference, "the reference with its files")
	var root yaml.Node
	if err := yaml.Unmarshal([]byte(reference), &root); err != nil {
		t.Fatal(err)
	}
	c.addEdits(reference, everyEdit(root.Content[0], nil))
	return c
}

func (c *corpus) addExamples(pattern string) {
	for _, path := range must(filepath.Glob(filepath.Join(c.release.dir, pattern))) {
		c.addExample(string(must(os.ReadFile(path))), filepath.Base(path))
	}
}

// scenarioBase has a place for each key of a scenario. Edits go to the first
// initiate, whose name no later step needs.
const scenarioBase = `
replies: [{endpoint: 192.0.2.2, segment_lists: [{id: 1}]}]
steps:
  - initiate: {name: b, color: 2, endpoint: 192.0.2.2, segment_lists: [{id: 1}]}
  - initiate: {name: a, color: 1, endpoint: 192.0.2.2, segment_lists: [{id: 1}]}
  - update: {name: a}
  - expect: {name: a}
  - wait: 1s
  - print: a
  - delete: {name: a}
`

func scenarioCorpus(t *testing.T, release *tree) *corpus {
	c := &corpus{t: t, release: release, program: "labpce", dir: t.TempDir()}
	c.addExamples("configs/scenarios/*.yaml")
	c.addExample(scenarioBase, "a scenario of every step")
	var edits []edit
	keys := ask[[][]string](t, release, "labpce", "keys")
	for _, path := range keys {
		for _, value := range []string{"7", "true", "fc00::7", "7s", "7/7", "auto", "zzz"} {
			edits = append(edits, edit{path, value})
		}
	}
	c.addEdits(scenarioBase, edits)
	for _, path := range keys {
		key := strings.Join(path, ".")
		// An update refuses some keys of its type, and initiate has them all.
		if !slices.Contains(path, "update") && !slices.ContainsFunc(c.files, func(f file) bool { return strings.HasPrefix(f.about, key+":") }) {
			t.Errorf("the release takes none of the values that were tried for %s", key)
		}
	}
	return c
}

// breaks tells, once for each field, of the files that a tree reads otherwise.
func (c *corpus) breaks(t *testing.T, now *tree) (breaks []string) {
	var paths []string
	for _, f := range c.files {
		paths = append(paths, f.path)
	}
	told := map[string]bool{}
	for i, loaded := range ask[[]probe.Loaded](t, now, c.program, "load", paths...) {
		f := c.files[i]
		changed := changes(f.meaning, loaded.Values)
		if loaded.Error != "" {
			complaint, _, _ := strings.Cut(loaded.Error, "\n")
			changed = map[string]string{complaint[strings.LastIndex(complaint, ": ")+1:]: "is refused: " + complaint}
		}
		for subject, change := range changed {
			if !told[subject] {
				breaks = append(breaks, fmt.Sprintf("%s file (%s) %s", c.program, f.about, change))
			}
			told[subject] = true
		}
	}
	return breaks
}

// changes compares two results by path. Their types are internal, so a field
// may go if it was zero, or if a new field has its value.
func changes(before, after map[string]string) map[string]string {
	added := map[string]int{}
	for path, value := range after {
		if _, ok := before[path]; !ok {
			added[value]++
		}
	}
	zeros := []string{"nil", `""`, "0", "0x0", "false", "0 items", "invalid IP"}
	changed := map[string]string{}
	for _, path := range slices.Sorted(maps.Keys(before)) {
		was := before[path]
		is, kept := after[path]
		switch {
		case kept && is != was:
			changed[path] = fmt.Sprintf("gives %s = %s, not %s", path, is, was)
		case !kept && added[was] > 0:
			added[was]--
		case !kept && !slices.Contains(zeros, was):
			changed[path] = fmt.Sprintf("loses %s = %s", path, was)
		}
	}
	return changed
}
