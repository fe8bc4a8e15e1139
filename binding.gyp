{
  "targets": [
    {
      "target_name": "ioamctl",
      "sources": [
        "native/addon.cc",
        "native/btf.cc",
        "native/datagrams.cc",
        "native/descriptor.cc",
        "native/link.cc",
        "native/map.cc",
        "native/program.cc",
        "native/ring.cc",
        "native/system.cc",
        "native/watch.cc"
      ],
      "include_dirs": ["<!(node -p \"require('node-addon-api').include_dir\")"],
      "defines": ["NAPI_VERSION=8", "NAPI_CPP_EXCEPTIONS", "NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS"],
      "cflags_cc!": ["-fno-exceptions"],
      "cflags_cc": ["-fexceptions", "-Wall", "-Wextra", "<!@(pkg-config --cflags libbpf)"],
      "libraries": ["<!@(pkg-config --libs libbpf)"]
    }
  ]
}
