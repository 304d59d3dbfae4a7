package config

import "testing"

func TestExamplesLoad(t *testing.T) {
	for _, name := range []string{"minimal", "reference"} {
		if _, err := Load("../../configs/" + name + ".yaml"); err != nil {
			t.Error(err)
		}
	}
}
