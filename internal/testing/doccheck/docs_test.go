package doccheck

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var repository = os.DirFS("../../..")

// files returns the text of each file in the repository with an extension.
func files(t *testing.T, extension string) map[string]string {
	t.Helper()
	texts := map[string]string{}
	err := fs.WalkDir(repository, ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() && d.Name() == ".git" {
			return fs.SkipDir
		}
		if path.Ext(name) == extension {
			var text []byte
			text, err = fs.ReadFile(repository, name)
			texts[name] = string(text)
		}
		return err
	})
	if err != nil || len(texts) == 0 {
		t.Fatalf("found %d %s files: %v", len(texts), extension, err)
	}
	return texts
}

// eachMatch calls check with the groups of every match in every page.
func eachMatch(t *testing.T, pattern string, check func(page string, groups []string)) {
	t.Helper()
	matches := 0
	for page, text := range files(t, ".md") {
		for _, groups := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			matches++
			check(page, groups[1:])
		}
	}
	if matches == 0 {
		t.Errorf("no page has anything like %s", pattern)
	}
}

func squeeze(code string) string { return strings.Join(strings.Fields(code), " ") }

func source(t *testing.T) string {
	var all strings.Builder
	for _, text := range files(t, ".go") {
		all.WriteString(squeeze(text) + "\n")
	}
	return all.String()
}

func TestGoCodeInTheDocsIsCompiled(t *testing.T) {
	compiled := source(t)
	eachMatch(t, "(?s)```go\n(.*?)```", func(page string, groups []string) {
		// A block may quote functions that do not follow each other in their file.
		for _, code := range strings.SplitAfter(groups[0], "\n}\n\n") {
			if !strings.Contains(compiled, squeeze(code)) {
				t.Errorf("%s: no Go file holds this:\n%s", page, code)
			}
		}
	})
}

func TestCitedTestsExist(t *testing.T) {
	compiled := source(t)
	eachMatch(t, "`((?:Test|Fuzz|Benchmark)[A-Z]\\w*)", func(page string, groups []string) {
		if !strings.Contains(compiled, "func "+groups[0]+"(") {
			t.Errorf("%s cites %s, which does not exist", page, groups[0])
		}
	})
}

func TestLinksLeadSomewhere(t *testing.T) {
	pages, punctuation := files(t, ".md"), regexp.MustCompile(`[^\w -]`)
	// The first alternative passes over Go code, where a generic call looks like a link.
	eachMatch(t, "(?s)```go\n.*?```|"+`\]\(([^):#]*)(?:#([^)]*))?\)`, func(page string, groups []string) {
		target, anchor := path.Join(path.Dir(page), groups[0]), groups[1]
		if groups[0] == "" {
			target = page
		}
		heads := func(line string) bool {
			title := strings.TrimSpace(punctuation.ReplaceAllString(strings.ToLower(line), ""))
			return strings.HasPrefix(line, "#") && strings.ReplaceAll(title, " ", "-") == anchor
		}
		if _, err := fs.Stat(repository, target); err != nil || anchor != "" && !slices.ContainsFunc(strings.Split(pages[target], "\n"), heads) {
			t.Errorf("%s links to %s#%s, which does not exist", page, target, anchor)
		}
	})
}
