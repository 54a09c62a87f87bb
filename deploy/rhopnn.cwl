# An OGC Application Package. See docs/deployment.md.
cwlVersion: v1.2
$namespaces:
  s: https://schema.org/
s:softwareVersion: 1.3.0
s:version: 1.3.0
s:license: https://spdx.org/licenses/MIT
s:keywords: hyperspectral, pansharpening
$graph:
  - class: Workflow
    id: rhopnn
    label: Hyperspectral pansharpening
    doc: Sharpens a hyperspectral cube to the resolution of a guide, and keeps each band's spectral error under a bound.
    inputs:
      cube:
        type: Directory
        label: Hyperspectral cube
        doc: A staged STAC catalogue of one item.
      guide:
        type: Directory?
        label: Guide
        doc: A staged STAC catalogue of one item, which is a panchromatic image or a few sharp bands. PRISMA holds its own.
      wavelengths:
        type: string?
        label: Wavelengths
        doc: The range to write, in nm, as in 400-1000. By default all.
      bbox:
        type: string?
        label: Area
        doc: Left, bottom, right and top in the guide's map units, with commas between them. By default all.
      bbox_crs:
        type: string?
        label: CRS of the area
        doc: Other units for the area, as in EPSG:4326.
      resolution:
        type: float?
        label: Resolution
        doc: The output's pixel size, in the guide's map units. By default that of the guide.
      no_tune:
        type: boolean
        default: true
        label: Use the shipped weights
        doc: Tuning on the scene is a little more accurate, but needs an image that has torch.
    outputs:
      stac:
        type: Directory
        label: Sharpened cube
        doc: A STAC catalogue of one item, with the cube as a cloud optimised GeoTIFF, and its quality raster.
        outputSource: sharpen/stac
    steps:
      sharpen:
        label: Sharpen
        doc: The only step.
        run: "#sharpen"
        in:
          cube: cube
          guide: guide
          wavelengths: wavelengths
          bbox: bbox
          bbox_crs: bbox_crs
          resolution: resolution
          no_tune: no_tune
        out: [stac]

  - class: CommandLineTool
    id: sharpen
    label: rhopnn sharpen
    doc: Runs the command, and lists its item in a catalogue.
    hints:  # and no requirement, so that it also runs without a container
      DockerRequirement:
        dockerPull: rhopnn-cpu:1.3.0
    requirements:
      ResourceRequirement: {coresMin: 2, coresMax: 8, ramMin: 4096, ramMax: 8192}
      NetworkAccess: {networkAccess: true}
      InitialWorkDirRequirement:
        listing:
          - entryname: catalog.json
            writable: true
            entry: |
              {
                "type": "Catalog",
                "stac_version": "1.1.0",
                "id": "rhopnn",
                "description": "A hyperspectral cube that rhopnn has sharpened.",
                "links": [
                  {"rel": "root", "href": "./catalog.json", "type": "application/json"},
                  {"rel": "item", "href": "./sharpened.stac.json", "type": "application/geo+json"}
                ]
              }
    baseCommand: [rhopnn, sharpen]
    arguments:
      - --output=sharpened.tif
      - --format=cog
      - --stac
    inputs:
      cube: {type: Directory, inputBinding: {position: 1}}
      guide: {type: "Directory?", inputBinding: {prefix: --pan=, separate: false}}
      wavelengths: {type: "string?", inputBinding: {prefix: --wavelengths=, separate: false}}
      bbox: {type: "string?", inputBinding: {prefix: --bounds=, separate: false}}
      bbox_crs: {type: "string?", inputBinding: {prefix: --bounds-crs=, separate: false}}
      resolution: {type: "float?", inputBinding: {prefix: --resolution=, separate: false}}
      no_tune: {type: boolean, inputBinding: {prefix: --no-tune}}
    outputs:
      stac:
        type: Directory
        outputBinding: {glob: .}
