package config

import (
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/pccd/pccd/internal/yamlfile"
)

func mappings(node *yaml.Node) (found []*yaml.Node) {
	if node.Kind == yaml.MappingNode {
		found = append(found, node)
	}
	for _, child := range node.Content {
		found = append(found, mappings(child)...)
	}
	return found
}

// Every key of the reference, left blank in turn, gives what leaving it out does.
func TestBlankIsAbsent(t *testing.T) {
	path := filepath.Join(keyFiles(t), "pccd.yaml")
	root, _ := yamlfile.Parse([]byte(strings.ReplaceAll(reference(), "#~ ", "")))
	load := func() (config *Config, problems []string) {
		config, err := new(loader).load(path, root)
		if err != nil {
			for _, problem := range err.(*Error).Problems { //nolint:errorlint // It is not wrapped.
				problems = append(problems, problem.Key+": "+problem.Message)
			}
			slices.Sort(problems)
			return nil, problems
		}
		// A pool holds functions, which cannot be compared.
		for _, pce := range config.PCC.PCEs {
			if pce.TLS != nil {
				pce.TLS.ServerName += fmt.Sprint(pce.TLS.Roots != nil)
				pce.TLS.Roots, pce.TLS.Certificate.PrivateKey, pce.TLS.Certificate.Leaf = nil, nil, nil
			}
		}
		return config, nil
	}
	for _, mapping := range mappings(root) {
		content := mapping.Content
		for i := 0; i < len(content); i += 2 {
			key := content[i].Value
			mapping.Content = slices.Concat(content[:i], content[i+2:])
			want, wantProblems := load()
			for _, blank := range []string{"null", "~", "", "''"} {
				if key == "dynamic" || (key == "tls" || key == "liveness") && strings.Trim(blank, "'") == "" {
					continue // TestBareKeys has these.
				}
				written, _ := yamlfile.Parse([]byte("key: " + blank))
				mapping.Content = slices.Concat(content[:i+1], written.Content[1:], content[i+2:])
				got, problems := load()
				if !slices.Equal(problems, wantProblems) || !reflect.DeepEqual(got, want) {
					t.Errorf("line %d: %s: %s is not as without the key: %v, want %v", content[i].Line, key, blank, problems, wantProblems)
				}
			}
		}
		mapping.Content = content
	}
}

func TestBareKeys(t *testing.T) {
	const pce = "pces: {address: 192.0.2.9}\n"
	expect(t, parse(t, headend+pce+onePath("dynamic: ")), parse(t, headend+pce+onePath("dynamic: {}")))
	expect(t, parse(t, headend+onePath("dynamic: ~, segment_lists: {segments: 16}")), parse(t, headend+lists("{segments: 16}")))
	expect(t, parse(t, headend+"x-a: &a {weight: 3}\n"+lists("{<<: *a, weight: ~, segments: 16}")), parse(t, headend+lists("{segments: 16}")))
	expectFault(t, "f", "pces: {address: null}", "pces.address: is required")
	expectFault(t, "f", "liveness: ''", "liveness: null")
	expect(t, strings.Contains(failure(t, "f", headend+"pces: {address: 192.0.2.9, tls: ''}").Error(), "is required"), true)
}
