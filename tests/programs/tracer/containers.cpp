// Allocates the same on every run, through the standard containers.
#include <iostream>
#include <map>
#include <memory>
#include <string>
#include <vector>

int main() {
    std::map<std::string, std::vector<std::shared_ptr<int>>> index;
    for (int i = 0; i < 5000; i++) index["a key too long to be inline " + std::to_string(i % 97)].push_back(std::make_shared<int>(i));
    std::cout << index.size() << "\n";
}
